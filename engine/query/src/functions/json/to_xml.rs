//! `fn:json-to-xml`.

use xweir_xml::{Builder, Name};

use super::parser::Json;
use crate::functions::NAMESPACE;
use crate::{Result, memory};

pub fn document(json: &Json, escapes: bool) -> Result<Builder> {
    let mut builder = Builder::default();
    builder.open_document();
    add(json, None, escapes, &mut builder)?;
    builder.close();
    Ok(builder)
}

fn attribute(local: &str, value: &str, builder: &mut Builder) {
    let name = builder.intern(&Name::local(local));
    builder.attribute(name, value);
}

fn add(json: &Json, key: Option<&str>, escapes: bool, builder: &mut Builder) -> Result<()> {
    memory::check_stack()?;
    let (local, text) = match json {
        Json::Null => ("null", ""),
        Json::Boolean(value) => ("boolean", if *value { "true" } else { "false" }),
        Json::Number(text) => ("number", *text),
        Json::String(text) => ("string", &**text),
        Json::Array(_) => ("array", ""),
        Json::Object(_) => ("map", ""),
    };
    let name = builder.intern(&Name::new("", local, NAMESPACE));
    builder.open_element(name);
    key.into_iter().for_each(|key| attribute("key", key, builder));
    for (flag, text) in [("escaped-key", key.unwrap_or("")), ("escaped", text)] {
        if escapes && text.contains('\\') {
            attribute(flag, "true", builder);
        }
    }
    match json {
        Json::Array(members) => members.iter().try_for_each(|member| add(member, None, escapes, builder))?,
        Json::Object(entries) => entries.iter().try_for_each(|(key, value)| add(value, Some(key), escapes, builder))?,
        _ => builder.text(text),
    }
    builder.close();
    builder.check_size()?;
    memory::check_room(builder.memory())
}
