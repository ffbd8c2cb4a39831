use serde_json::Value;

use crate::harness::{BOOKS, Home, Server, wait_until};

fn automatic_views(server: &Server) -> Vec<String> {
    let views = server.json(&["view", "list"]);
    let definition = |view: &Value| view["query"].as_str().unwrap().to_string();
    views.as_array().unwrap().iter().filter(|view| view["automatic"] == true).map(definition).collect()
}

#[test]
fn look_ups_with_different_constants_become_one_view() {
    let home = Home::with_shop();
    let server = home.start(&["serve", "--source", "shop=shop"]);
    let look_up = |id: u32| server.ask_with("auto", &format!("{BOOKS}[author][@id = {id}]/title/text()"));
    let mut ids = 100..;
    wait_until("a view appears", || ids.next().map(look_up).filter(|answer| answer.mode == "view_only"));
    look_up(2).is("view_only", &["Tides"]);
    assert_eq!(automatic_views(&server), [format!("{BOOKS}[author]")]);

    home.write("shop/east.xml", r#"<store><book id="2"><author/><title>New</title></book></store>"#);
    assert_eq!(look_up(2).items, ["New"]);
    wait_until("the view catches up", || Some(look_up(2)).filter(|answer| answer.mode == "view_only"))
        .is("view_only", &["New"]);
}

#[test]
fn the_budget_evicts_automatic_views_and_never_declared_ones() {
    let home = Home::new();
    for name in ["a", "b", "c"] {
        home.write(&format!("d/{name}.xml"), format!("<r><e>{}</e></r>", name.repeat(10_000)));
    }
    let server = home.start(&["serve", "--source", "d=d", "--auto-views-budget", "15KB"]);
    server.view("declared", "doc('d/c.xml')/r");
    for query in [r#"doc("d/a.xml")/r/e"#, r#"doc("d/b.xml")/r/e"#] {
        wait_until("its view alone is left", || {
            server.ask_with("auto", query);
            (automatic_views(&server) == [query]).then_some(())
        });
    }
    server.ask("count(doc('d/c.xml')/r/e)").is("view_only", &["1"]);
}
