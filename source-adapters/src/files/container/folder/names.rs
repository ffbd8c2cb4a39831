//! The names that queries use for files. A file's name is bytes, and a query's string holds only XML's characters.
//!
//! A name that is such a string stands for itself, whatever it spells. Any other is escaped as in a URI, so
//! `Müller.xml` in Latin-1 is `M%FCller.xml`. If the folder also has a file that is really called so, the name is
//! escaped again until it is free, which gives `M%25FCller.xml`. No two files of a folder can therefore have one name.

use std::borrow::Cow;
use std::ffi::{OsStr, OsString};
use std::fs;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use percent_encoding::{percent_decode_str, percent_encode_byte};
use xweir_xml::chars;

pub fn as_string(name: &OsStr) -> Option<&str> {
    name.to_str().filter(|text| chars::find_illegal(text).is_none())
}

/// The name as a string, with no regard to the other files of its folder.
pub fn spelled(name: &OsStr) -> Cow<'_, str> {
    if let Some(text) = as_string(name) {
        return text.into();
    }
    let escaped = |bytes: &[u8]| bytes.iter().copied().map(percent_encode_byte).collect::<String>();
    let mut text = String::new();
    for chunk in name.as_bytes().utf8_chunks() {
        for character in chunk.valid().chars() {
            if character != '%' && chars::is_char(character) {
                text.push(character);
            } else {
                text.push_str(&escaped(character.encode_utf8(&mut [0; 4]).as_bytes()));
            }
        }
        text.push_str(&escaped(chunk.invalid()));
    }
    text.into()
}

/// What queries call the file or folder `child` of `folder`.
pub fn of_child<'a>(folder: &Path, child: &'a OsStr) -> Cow<'a, str> {
    if let Some(text) = as_string(child) {
        return text.into();
    }
    let mut name = spelled(child).into_owned();
    while exists(folder, name.as_ref()) {
        name = name.replace('%', "%25");
    }
    name.into()
}

/// The path below `root` that a query's `name` stands for. It need not exist, and links in it are not resolved.
pub fn path_of(root: &Path, name: &str) -> PathBuf {
    let mut path = PathBuf::new();
    for step in name.split('/').filter(|step| !step.is_empty()) {
        match unescaped(step).filter(|child| of_child(&root.join(&path), child) == step) {
            Some(child) => path.push(child),
            None => path.push(step),
        }
    }
    path
}

/// What queries call the path `inside`, which counts from `root`.
pub fn of_path(root: &Path, inside: &Path) -> String {
    let mut folder = root.to_path_buf();
    let mut steps = Vec::new();
    for step in inside {
        steps.push(of_child(&folder, step));
        folder.push(step);
    }
    steps.join("/")
}

/// The bytes that `step` would be an escape of, if they need one.
fn unescaped(step: &str) -> Option<OsString> {
    let mut text = step.to_string();
    // No file's name has over 255 bytes, and each round of escaping adds at least two.
    for _ in 0..128 {
        let decoded = OsString::from_vec(percent_decode_str(&text).collect());
        match as_string(&decoded) {
            None => return Some(decoded),
            Some(same) if same == text => return None,
            Some(shorter) => text = shorter.into(),
        }
    }
    None
}

fn exists(folder: &Path, child: &OsStr) -> bool {
    fs::symlink_metadata(folder.join(child)).is_ok()
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn all_names_of_a_folder_stay_distinct_and_lead_back() {
        let folder = tempfile::tempdir().unwrap();
        let parts: [&[u8]; 9] = [b"", b"%", b"25", b"FC", b"%FC", b"%25FC", b"\xFC", b"\x01", "\u{FFFF}".as_bytes()];
        let mut children = BTreeSet::new();
        for first in parts {
            for second in parts {
                children.extend(parts.map(|third| OsString::from_vec([b"a", first, second, third].concat())));
            }
        }
        children.iter().for_each(|child| fs::write(folder.path().join(child), "").unwrap());
        for child in &children {
            let name = of_child(folder.path(), child);
            assert_eq!(chars::find_illegal(&name), None);
            assert_eq!(path_of(folder.path(), &name), Path::new(child), "{name}");
        }
    }

    #[test]
    fn an_escape_never_hides_a_separator() {
        let folder = tempfile::tempdir().unwrap();
        for name in ["..%2F%FC", "%2F%FC", "%2E%2E", "a%20b"] {
            assert_eq!(path_of(folder.path(), name), Path::new(name));
        }
    }
}
