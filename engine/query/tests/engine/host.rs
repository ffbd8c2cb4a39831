//! Runs queries over documents held in memory.

use std::collections::BTreeMap;
use std::sync::Arc;

use xweir_query::plan::Scan;
use xweir_query::{Error, Fragments, Host, Plan, Result, STACK_BYTES};
use xweir_xml::{Fragment, Origin, Segment};

#[derive(Default)]
pub struct Documents(BTreeMap<String, Arc<Segment>>);

impl Documents {
    pub fn add(&mut self, uri: &str, xml: &str) {
        let segment = xweir_xml::read(xml.as_bytes(), Origin::Document(uri.into())).unwrap();
        self.0.insert(uri.into(), Arc::new(segment));
    }

    /// A plan that has been rewritten runs as the server runs it, with elements that are only text.
    pub fn run(&self, plan: &Plan) -> Result<Vec<String>> {
        let (mut items, execute) =
            (Vec::new(), if plan.rewrites.is_empty() { xweir_query::execute } else { xweir_query::print });
        execute(plan, self, None, &mut |item| {
            items.push(String::new());
            item.write(items.last_mut().unwrap());
            Ok(())
        })?;
        Ok(items)
    }
}

impl Host for Documents {
    /// Yields only what an adapter would send, so a query that looks further than its scan declares goes wrong.
    fn scan<'a>(&'a self, scan: &Scan) -> Result<Fragments<'a>> {
        let inside = |uri: &str| {
            uri == scan.scope.uri || (scan.scope.is_collection && uri.starts_with(&format!("{}/", scan.scope.uri)))
        };
        let select =
            |segment: &Arc<Segment>| Ok(Fragment { selected: scan.pattern.select(segment)?, segment: segment.clone() });
        let found: Vec<Fragment> =
            self.0.iter().filter(|(uri, _)| inside(uri)).map(|(_, segment)| select(segment)).collect::<Result<_>>()?;
        if found.is_empty() {
            return Err(Error::new("FODC0002", format!("there is no {}", scan.scope)));
        }
        let rise = scan.rise;
        Ok(Box::new(
            found
                .into_iter()
                .filter(|found| !found.selected.is_empty())
                .map(move |found| Ok(found.project(rise, &[])?)),
        ))
    }

    fn check_interrupt(&self) -> Result<()> {
        Ok(())
    }
}

pub fn on_query_stack<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    std::thread::scope(|scope| {
        std::thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, work).unwrap().join().unwrap()
    })
}
