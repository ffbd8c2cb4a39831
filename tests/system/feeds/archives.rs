//! Archives as folders, and packed files.

use std::process::Command;

use xweir_test_databases::{Container, Shelf, tar, zip};

use super::{VALUES, refused, serve_view, xml};
use crate::harness::{Home, gzip};

const WITH_ARCHIVES: &str = "in=file:in?include=*.xml&include=*.zip&include=*.tar*";

/// Python's library writes what other programs would, and what our own crates refuse to.
fn python(home: &Home, script: &str) {
    let script = format!("import io, lzma, bz2, gzip, tarfile, zipfile\n{script}");
    let done =
        Command::new("python3").args(["-W", "ignore", "-c", &script]).current_dir(home.path("in")).output().unwrap();
    assert!(done.status.success(), "{}", String::from_utf8_lossy(&done.stderr));
}

#[test]
fn an_archive_is_a_folder_in_the_order_of_the_names() {
    let home = Home::new();
    home.write("in/day.zip.xml", xml("1"));
    home.write("in/day.zip", zip([("z.xml", xml("3")), ("sub/a.xml", xml("2")), ("__MACOSX/z.xml", "junk".into())]));
    let inner = zip([("a.xml", xml("5"))]);
    home.write(
        "in/month.tar.gz",
        gzip(&tar([("./x.zip", &inner[..]), ("./a.xml", xml("4").as_bytes()), ("n.txt", b"note")])),
    );
    let server = home.serve(&[WITH_ARCHIVES]);
    server.ask(VALUES).is("source_only", &["1", "2", "3", "4", "5"]);
    serve_view(&server);
    for (query, item) in [
        (r#"doc("in/day.zip/sub/a.xml")//v/string()"#, "2"),
        (r#"collection("in/day.zip/sub")//v/string()"#, "2"),
        (r#"collection("in/month.tar.gz/x.zip")//v/string()"#, "5"),
        (r#"doc("in/month.tar.gz/x.zip/a.xml")//v/string()"#, "5"),
    ] {
        server.ask(query).is("view_only", &[item]);
    }
    let others =
        r#"unparsed-text("in/month.tar.gz/n.txt"), uri-collection("in")[last()], doc-available("in/day.zip/no.xml")"#;
    assert_eq!(server.ask(others).items, ["note", "in/month.tar.gz/x.zip/a.xml", "false"]);
    refused(&server, r#"doc("in/day.zip")"#, &["is an archive", "collection"]);

    std::fs::remove_file(home.path("in/day.zip")).unwrap();
    home.write("in/day.zip/real.xml", xml("folder"));
    assert_eq!(server.ask(VALUES).items, ["1", "folder", "4", "5"]);
}

#[test]
fn a_changed_archive_sends_only_its_changed_members() {
    for container in [Container::Zip, Container::PackedTar] {
        let home = Home::new();
        let files = Shelf::new(home.path("in"), container);
        (0..20).for_each(|number| files.put(&format!("{number:02}.xml"), xml("old").as_bytes()));
        let server = home.serve(&[&format!("in={}", files.url(""))]);
        serve_view(&server);
        files.put("07.xml", xml("new").as_bytes());
        let answer = server.ask(r#"count(collection("in")//v[. = "new"])"#);
        assert_eq!((&answer.items[0][..], answer.summary["source_items"].as_u64()), ("1", Some(1)));
    }
}

#[test]
fn what_other_programs_write_is_read() {
    let home = Home::new();
    home.write("in/g.xml.zst", zstd::encode_all(xml("zst").as_bytes(), 3).unwrap());
    home.write("in/h.xml.gz", [gzip(b"<r><v>two "), gzip(b"streams</v></r>"), vec![0; 512]].concat());
    python(
        &home,
        r#"
xml = lambda value: f'<r><v>{value}</v></r>'.encode()
open('e.xml.bz2', 'wb').write(bz2.compress(xml('bz2')))
open('f.xml.xz', 'wb').write(lzma.compress(xml('xz')))
with zipfile.ZipFile('a.zip', 'w') as archive:
    archive.writestr('1.xml', xml('replaced'))
    archive.writestr('1.xml', xml('later'))
    archive.writestr('2\\windows.xml', xml('backslash'), zipfile.ZIP_BZIP2)
    with archive.open('3 é.xml', 'w', force_zip64=True) as member:
        member.write(xml('zip64'))
    archive.writestr('4.xml.gz', gzip.compress(xml('gz')))
for name, mode, form in [('b.tar', 'w', tarfile.PAX_FORMAT), ('c.tar.xz', 'w:xz', tarfile.GNU_FORMAT)]:
    with tarfile.open(name, mode, format=form) as archive:
        member = tarfile.TarInfo('long' * 40 + '.xml')
        member.size = len(xml(name))
        archive.addfile(member, io.BytesIO(xml(name)))
        link = tarfile.TarInfo('z.xml')
        link.type, link.linkname = tarfile.SYMTYPE if mode == 'w' else tarfile.LNKTYPE, member.name
        archive.addfile(link)
"#,
    );
    let server = home.serve(&["in=file:in?include=*"]);
    let in_archives = ["later", "backslash", "zip64", "gz", "b.tar", "b.tar", "c.tar.xz", "c.tar.xz"];
    server.ask(VALUES).is("source_only", &[&in_archives[..], &["bz2", "xz", "zst", "two streams"]].concat());
    assert_eq!(
        server.ask(r#"string(doc("in/a.zip/2/windows.xml")), string(doc("in/a.zip/3 é.xml"))"#).items,
        ["backslash", "zip64"]
    );
}

#[test]
fn a_member_takes_its_dtd_from_its_archive_or_from_beside_it() {
    let home = Home::new();
    let naming = |dtd: &str| format!("<!DOCTYPE r SYSTEM '{dtd}'><r><v>&x;</v></r>");
    let archive = |value: &str| {
        zip([
            ("a.xml", naming("own.dtd")),
            ("b.xml", naming("../beside.dtd")),
            ("own.dtd", format!("<!ENTITY x '{value}'>")),
        ])
    };
    home.write("in/day.zip", archive("1"));
    home.write("in/beside.dtd", "<!ENTITY x '2'>");
    let server = home.serve(&[WITH_ARCHIVES]);
    serve_view(&server);
    let all_give = |items: [&str; 2]| {
        assert_eq!(server.ask(VALUES).items, items);
        assert_eq!(server.ask(r#"collection("in/day.zip")//v/string()"#).items, items);
    };
    all_give(["1", "2"]);
    home.write("in/day.zip", archive("3"));
    all_give(["3", "2"]);
    home.write("in/beside.dtd", "<!ENTITY x '4'>");
    all_give(["3", "4"]);
}

#[test]
fn a_bad_archive_is_one_bad_file_with_its_cause() {
    let home = Home::new();
    home.write("in/good.xml", xml("good"));
    let (whole_zip, whole_tar) = (zip([("a.xml", xml("a"))]), tar([("a.xml", xml("a")), ("b.xml", xml("b"))]));
    home.write("in/cut.zip", &whole_zip[..whole_zip.len() - 30]);
    home.write("in/cut.tar", &whole_tar[..1024]);
    home.write("in/cut.tar.gz", &gzip(&whole_tar)[..60]);
    home.write("in/text.tar", "text ".repeat(200));
    home.write("in/named.xml", &whole_zip);
    python(
        &home,
        r#"
import struct
with zipfile.ZipFile('up.zip', 'w') as archive:
    archive.writestr('../x.xml', '<r/>')
with tarfile.open('up.tar', 'w') as archive:
    archive.addfile(tarfile.TarInfo('/etc/x.xml'))
with zipfile.ZipFile('bomb.zip', 'w', zipfile.ZIP_DEFLATED) as archive:
    archive.writestr('a.xml', b' ' * (70 << 20))
huge = tarfile.TarInfo('a.xml')
huge.size = 1 << 32
open('bomb.tar.gz', 'wb').write(gzip.compress(huge.tobuf() + bytes(1 << 20)))
long_name = tarfile.TarInfo('././@LongLink')
long_name.type, long_name.size = tarfile.GNUTYPE_LONGNAME, 1 << 30
open('name.tar.gz', 'wb').write(gzip.compress(long_name.tobuf(tarfile.GNU_FORMAT) + b'x' * (2 << 20)))
end = struct.pack('<IQHHIIQQQQ', 0x06064B50, 44, 45, 45, 0, 0, 10**6, 10**6, 0, 0)
end += struct.pack('<IIQI', 0x07064B50, 0, 0, 1) + struct.pack('<IHHHHIIH', 0x06054B50, 0, 0, 65535, 65535, 0, 0, 0)
open('many.zip', 'wb').write(end)
def stored(content):
    out = io.BytesIO()
    with zipfile.ZipFile(out, 'w') as archive:
        archive.writestr(*content)
    return out.getvalue()
open('crc.zip', 'wb').write(stored(('a.xml', '<r><v>a</v></r>')).replace(b'>a<', b'>b<'))
inner = stored(('a.xml', '<r><v>inner</v></r>'))
open('half.zip', 'wb').write(stored(('inner.zip', inner))[:39 + len(inner)])
open('nested.zip', 'wb').write(stored(('1.zip', stored(('2.zip', stored(('3.zip', inner)))))))
"#,
    );
    let causes = [
        "bomb.tar.gz: it unpacks to over 200 times",
        "bomb.zip: it unpacks to over 200 times",
        "crc.zip/a.xml: it is damaged",
        "cut.tar: it is cut short",
        "cut.tar.gz: it is cut short",
        "cut.zip: it is cut short",
        "half.zip: it is cut short",
        "many.zip: it has over 500000 members",
        "name.tar.gz: a member's header is over 1 MiB",
        "named.xml is a zip archive",
        "3.zip: archives nest over 3 deep",
        "text.tar: it is damaged, or is no tar archive",
        "up.tar: its member \"/etc/x.xml\" lies outside it",
        "up.zip: its member \"../x.xml\" lies outside it",
    ];
    let server = home.serve(&[&format!("{WITH_ARCHIVES}&bad_files=skip"), "alone=in/up.zip"]);
    server.ask(VALUES).is("source_only", &["good"]).warns_of(&causes);
    refused(&server, r#"doc("in/cut.zip/a.xml")"#, &["cut.zip", "cut short"]);
    refused(&server, r#"collection("alone")"#, &["../x.xml", "bad_files=skip"]);
}
