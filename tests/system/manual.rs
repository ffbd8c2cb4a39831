//! Runs the commands that the README and the tutorial show. A `text` block has lines that the block before it prints.

use std::process::Command;

use xweir_test_databases::{Kind, Server, own_address};

use crate::harness::{Home, program};

/// The tests themselves are run by cargo, and installing is tested by `tests/packages`.
fn is_left_out(line: &str) -> bool {
    ["cargo install", "tests/run", "xweir shell"].iter().any(|start| line.starts_with(start))
}

fn follow(page: &str, home: &Home, database: &str) {
    let (address, mut script) = (own_address().unwrap(), "set -e; trap 'kill $(jobs -p); wait' EXIT\n".to_string());
    let host = address.split(':').next().unwrap();
    let blocks = page.split("```").skip(1).step_by(2).filter_map(|block| block.split_once('\n'));
    let mut expected: Vec<Vec<&str>> = vec![Vec::new()];
    for (kind, text) in blocks {
        if kind == "sh" {
            let lines = text.lines().filter(|line| !is_left_out(line)).collect::<Vec<_>>().join("\n");
            let lines = lines.replace("cargo run --release -p xweir --", "xweir").replace("127.0.0.1", host);
            script += &format!("echo NEXT-BLOCK\n{}\n", lines.replace("postgres://localhost/nursery", database));
            expected.push(Vec::new());
        } else if kind == "text" {
            expected.last_mut().unwrap().extend(text.lines());
        }
    }
    let programs = program().parent().unwrap().to_owned();
    let mut shell = Command::new("bash");
    shell.args(["-c", &format!("exec 2>&1; {script}")]).current_dir(home.path(""));
    shell.env("PATH", format!("{}:{}", programs.display(), std::env::var("PATH").unwrap()));
    let done =
        shell.env("XWEIR_LISTEN", &address).env("XWEIR_SERVER", &address).env("NO_PROXY", host).output().unwrap();
    let printed = String::from_utf8_lossy(&done.stdout);
    assert!(done.status.success() && expected.iter().any(|lines| !lines.is_empty()), "{printed}");
    for (block, lines) in printed.split("NEXT-BLOCK").zip(expected) {
        lines.iter().for_each(|line| assert!(block.contains(line.trim_end_matches(" ..")), "no {line:?} in {block}"));
    }
}

#[test]
fn the_readme_works() {
    let home = Home::new();
    std::os::unix::fs::symlink(concat!(env!("CARGO_MANIFEST_DIR"), "/../examples"), home.path("examples")).unwrap();
    follow(include_str!("../../README.md"), &home, "");
}

#[test]
fn the_tutorial_works() {
    let database = Server::shared(Kind::Postgres).create("").unwrap();
    follow(include_str!("../../docs/tutorial.md"), &Home::new(), &database.url());
}
