//! What golden scripts cannot show about plans: their limits, and that a scan's text means that scan.

use xweir_query::{Error, Query};

use crate::host::on_query_stack;

#[test]
fn a_printed_scan_compiles_to_itself() {
    for path in
        ["//a[b = 'x' or c > 1]/@d", "/a/@*/self::attribute(Q{urn:p}k)", "/descendant::attribute(k)", "/a/@element(k)"]
    {
        let plan = Query::new(&format!("doc('a.xml'){path}")).compile(None).unwrap();
        let printed = plan.scans()[0].to_string();
        assert_eq!(Query::new(&printed).compile(None).unwrap().body, plan.body, "{printed}");
    }
}

#[test]
fn calls_of_function_lookup_cannot_fill_memory() {
    let query = |calls| Query::new(&vec!["function-lookup(xs:QName('fn:abs'), 1)"; calls].join(", "));
    on_query_stack(|| {
        query(10).compile(None).unwrap();
        assert_eq!(query(1000).plain_plan().map(drop).unwrap_err().code(), Error::LIMIT);
    });
}
