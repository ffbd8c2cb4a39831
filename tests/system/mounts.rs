//! Mounts inside a source, of which inotify says nothing.

use std::process::Command;

use crate::harness::Home;

/// Set in the run of a test that has a mount namespace of its own.
const INSIDE: &str = "XWEIR_TEST_HAS_OWN_MOUNTS";

/// Runs the named test again where it may mount, and where no other process sees its mounts.
fn run_with_own_mounts(test: &str) {
    let ways: [&[&str]; 2] = [&["--mount"], &["--mount", "--map-root-user"]];
    let works = |flags: &&[&str]| Command::new("unshare").args(*flags).arg("true").output().unwrap().status.success();
    let flags = ways.into_iter().find(works).expect("this test needs root, or user namespaces that may mount");
    let mut again = Command::new("unshare");
    again.args(flags).arg(std::env::current_exe().unwrap()).args(["--exact", test]).env(INSIDE, "1");
    let output = again.output().unwrap();
    let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert!(output.status.success() && said.contains(" 1 passed"), "{said}");
}

#[test]
fn a_mount_or_an_unmount_shows_in_the_next_answer() {
    if std::env::var_os(INSIDE).is_none() {
        return run_with_own_mounts("mounts::a_mount_or_an_unmount_shows_in_the_next_answer");
    }
    let home = Home::new();
    home.write("in/a.xml", "<r>a</r>");
    home.write("in/sub/b.xml", "<!DOCTYPE r SYSTEM '../.types/r.dtd'><r>&b;</r>");
    home.write("in/.types/r.dtd", "<!ENTITY b 'b'>");
    home.write("other/c.xml", "<r>c</r>");
    home.write("other/r.dtd", "<!ENTITY b 'd'>");
    let server = home.serve(&["in=in"]);
    server.view("roots", r#"collection("in")/r"#);
    let gives = |expected: [&str; 2]| {
        let query = r#"collection("in")/r/string()"#;
        assert_eq!(server.ask(query).items, expected);
        server.ask(query).is("view_only", &expected);
    };
    let run = |program: &str, args: &[&str]| {
        let output = Command::new(program).args(args).current_dir(home.path("")).output().unwrap();
        assert!(output.status.success(), "{output:?}");
    };
    gives(["a", "b"]);
    for (from, onto, expected) in
        [("other", "in/sub", ["a", "c"]), ("other/c.xml", "in/a.xml", ["c", "b"]), ("other", "in/.types", ["a", "d"])]
    {
        run("mount", &["--no-mtab", "--bind", from, onto]);
        gives(expected);
        run("umount", &["--no-mtab", onto]);
        gives(["a", "b"]);
    }

    // What a mount brings in is watched from then on.
    run("mount", &["--no-mtab", "--bind", "other", "in/sub"]);
    gives(["a", "c"]);
    home.write("other/c.xml", "<r>e</r>");
    gives(["a", "e"]);
    run("umount", &["--no-mtab", "in/sub"]);
}
