//! Golden scripts. `UPDATE_GOLDEN=1` rewrites their outputs; review the result as you would code.
//!
//! A script is blocks with an empty line between them. A block is `#` comments, then `document URI` and its XML, or a
//! query, `---` and the output. Each query also runs with no rewrite, and the two answers must agree. A script in
//! `rules/` is named after a rule, and also records whether that rule fired, and the final plan. A script in
//! `xql/` is XQL with the context `shop`, and also records each plan that fits on one line.

use std::fs;
use std::path::{Path, PathBuf};

use xweir_query::{Language, Query, rules};

use crate::host::{Documents, on_query_stack};

fn scripts(folder: &str) -> Vec<PathBuf> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/engine/scripts").join(folder);
    let found: Vec<PathBuf> = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect();
    assert!(!found.is_empty());
    found
}

fn output(query: &Query, documents: &Documents, rule: Option<&str>) -> String {
    let plan = query.compile(None);
    let answer = plan.clone().and_then(|plan| documents.run(&plan));
    if let Ok(expected) = query.plain_plan().and_then(|plan| documents.run(&plan)) {
        assert_eq!(answer, Ok(expected), "the rewrites changed the answer of {}", query.text);
    }
    let answer = match answer {
        Ok(items) if items.is_empty() => "()".into(),
        Ok(items) => items
            .iter()
            .map(|item| if item.is_empty() { "\"\"".into() } else { item.replace('\n', "\\n") })
            .collect::<Vec<_>>()
            .join(" | "),
        Err(error) => error.to_string(),
    };
    match (rule, plan) {
        (Some(rule), Ok(plan)) => {
            format!("{}\n{plan}=> {answer}", if plan.rewrites.contains(&rule) { "fired" } else { "declined" })
        }
        (_, Ok(plan)) if query.language == Language::Xql && plan.to_string().lines().count() == 1 => {
            format!("{plan}=> {answer}")
        }
        _ => answer,
    }
}

fn check(path: &Path, rule: Option<&str>) -> String {
    let (script, mut documents, mut blocks) = (fs::read_to_string(path).unwrap(), Documents::default(), Vec::new());
    for block in script.trim_end().split("\n\n") {
        let input = block.split("\n---").next().unwrap();
        let text = input.lines().skip_while(|line| line.starts_with('#')).collect::<Vec<_>>().join("\n");
        let query = if path.parent().unwrap().ends_with("xql") { crate::xql::query(&text) } else { Query::new(&text) };
        blocks.push(
            match text.strip_prefix("document ").and_then(|rest| rest.split_once('\n')).filter(|_| input == block) {
                Some((uri, xml)) => {
                    documents.add(uri, xml);
                    block.to_string()
                }
                None => format!("{input}\n---\n{}", on_query_stack(|| output(&query, &documents, rule))),
            },
        );
    }
    let updated = blocks.join("\n\n") + "\n";
    if std::env::var_os("UPDATE_GOLDEN").is_some() {
        fs::write(path, &updated).unwrap();
    } else {
        script
            .trim_end()
            .split("\n\n")
            .zip(&blocks)
            .for_each(|(expected, got)| assert_eq!(got, expected, "in {}", path.display()));
    }
    updated
}

#[test]
fn language() {
    scripts("language").iter().for_each(|path| drop(check(path, None)));
}

#[test]
fn functions() {
    scripts("functions").iter().for_each(|path| drop(check(path, None)));
}

#[test]
fn xql() {
    scripts("xql").iter().for_each(|path| drop(check(path, None)));
}

#[test]
fn each_rule_fires_and_declines() {
    let scripts = scripts("rules");
    assert_eq!(scripts.len(), rules::names().count(), "each rule has one script, and any other would never run");
    for rule in rules::names() {
        let path = scripts.iter().find(|path| path.ends_with(rule)).unwrap_or_else(|| panic!("{rule} has no script"));
        let script = check(path, Some(rule));
        assert!(script.contains("---\nfired\n") && script.contains("---\ndeclined\n"), "{rule} needs a case of each");
    }
}
