//! The views, and the queries on them. Every query gives the total, and then each ledger's counter.

use xweir_proto::v1::Mode;

use super::ledger::RICH;
use crate::harness::Server;

const BRANCHES: &str = "doc('branches')/branches/branch";

pub struct Question {
    pub name: &'static str,
    pub text: String,
    /// With cache `prefer`, once the views have caught up.
    pub mode_at_rest: Mode,
}

/// `accounts` is the path to the accounts' rows.
pub fn prepare(server: &Server, accounts: &str) -> Vec<Question> {
    let nested = format!(
        "<branches>{{
           for $b in doc('bank/branch{}')/branch/row
           return <branch region='{{$b/region}}'>{{
             for $a in {accounts} where $a/branch = $b/id return <account>{{$a/amount, $a/commits, $a/western}}</account>
           }}</branch>
         }}</branches>",
        if accounts.starts_with("collection") { ".xml" } else { "" }
    );
    let (rich, eastern) = (format!("{accounts}[amount >= {RICH}]"), format!("{BRANCHES}[@region = 'east']"));
    server.call(&["view", "create", "--virtual", "branches", &nested]).ok();
    server.view("rich", &rich);
    server.view("eastern", &eastern);
    // One computed view that can be refreshed by document or key, and one that cannot.
    server.view("entries", &format!("for $a in {accounts} return <entry>{{$a/amount, $a/commits}}</entry>"));
    server.view("audit", &format!("<audit><amount>{{sum({accounts}/amount)}}</amount>{{{accounts}/commits}}</audit>"));

    let ask = |name, mode_at_rest, rows: &str, outside: &str| {
        let text = format!("let $rows := {rows} return (sum($rows/amount) + sum({outside}), $rows/commits/text())");
        Question { name, text, mode_at_rest }
    };
    vec![
        ask("the view alone", Mode::ViewOnly, &rich, "$rows/poor"),
        ask("with a remainder", Mode::ViewPlusSource, accounts, "()"),
        ask("two scans", Mode::ViewPlusSource, &rich, &format!("{accounts}[amount < {RICH}]/amount")),
        ask("the nested view alone", Mode::ViewOnly, &format!("{eastern}/account"), "$rows/western"),
        ask("nested, with a remainder", Mode::ViewPlusSource, &format!("{BRANCHES}/account"), "()"),
        ask("computed by row", Mode::ViewOnly, "doc('entries')/entry", "()"),
        ask("computed whole", Mode::ViewOnly, "doc('audit')/audit", "()"),
    ]
}
