//! The method adaptive, which writes any item much as a query would.

use std::fmt::Write;

use xweir_xml::{Kind, escape};

use super::parameters::Method;
use super::{Parameters, write_as};
use crate::Result;
use crate::atomic::Atomic;
use crate::memory::{check_length, check_stack};
use crate::value::{Callable, FunctionItem, ItemRef, Sequence};

/// Writes a function item of an answer. That cannot fail, so one that passes a limit ends in the error's words.
pub fn write_function(function: &FunctionItem, out: &mut String) {
    if let Err(error) = write_inside(function, &Parameters::new(), out) {
        write!(out, " (: {error} :)").ok();
    }
}

pub fn write_all(value: &Sequence, parameters: &Parameters, out: &mut String) -> Result<()> {
    write_list(value.items(), parameters.item_separator.as_deref().unwrap_or("\n"), out, |item, out| {
        write(item, parameters, out)
    })
}

fn write_list<T>(
    all: impl Iterator<Item = T>,
    separator: &str,
    out: &mut String,
    write: impl Fn(T, &mut String) -> Result<()>,
) -> Result<()> {
    for (at, member) in all.enumerate() {
        out.push_str(if at > 0 { separator } else { "" });
        write(member, out).and_then(|()| check_length(out.len()))?;
    }
    Ok(())
}

fn write(item: ItemRef, parameters: &Parameters, out: &mut String) -> Result<()> {
    match item {
        ItemRef::Function(function) => return write_inside(function, parameters, out),
        ItemRef::Node(node) if node.kind() == Kind::Attribute => {
            write!(out, "{}=\"", node.name()).ok();
            escape::attribute(&node.value(), out);
            out.push('"');
        }
        ItemRef::Node(_) => return write_as(Method::Xml, &item.into(), parameters, out),
        ItemRef::Atomic(value) if let Some(text) = value.as_str() => {
            out.push('"');
            parameters.write_text(text, out, |c, out| {
                out.extend(std::iter::repeat_n(c, if c == '"' { 2 } else { 1 }));
                Ok(())
            })?;
            out.push('"');
        }
        ItemRef::Atomic(Atomic::Boolean(value)) => _ = write!(out, "{value}()"),
        ItemRef::Atomic(Atomic::QName(name)) => _ = write!(out, "Q{{{}}}{}", name.uri, name.local),
        ItemRef::Atomic(Atomic::Double(number)) if number.is_finite() => {
            let text = format!("{number:e}");
            out.push_str(&if text.contains('.') { text } else { text.replace('e', ".0e") });
        }
        ItemRef::Atomic(number) if number.is_numeric() && !matches!(number, Atomic::Float(_)) => number.write(out),
        ItemRef::Atomic(value) => _ = write!(out, "{}(\"{value}\")", value.type_of().primitive()),
    }
    Ok(())
}

fn write_member(value: &Sequence, parameters: &Parameters, out: &mut String) -> Result<()> {
    let [open, close] = if value.only().is_some() { ["", ""] } else { ["(", ")"] };
    out.push_str(open);
    write_list(value.items(), ",", out, |item, out| write(item, parameters, out)).map(|()| out.push_str(close))
}

fn write_inside(function: &FunctionItem, parameters: &Parameters, out: &mut String) -> Result<()> {
    check_stack()?;
    match (&function.callable, &function.signature.name) {
        (Callable::Array(array), _) => {
            out.push('[');
            write_list(array.members(), ",", out, |member, out| write_member(member, parameters, out))?;
            out.push(']');
        }
        (Callable::Map(map), _) => {
            out.push_str("map{");
            write_list(map.entries(), ",", out, |(key, value), out| {
                write(ItemRef::Atomic(key), parameters, out)?;
                out.push(':');
                write_member(value, parameters, out)
            })?;
            out.push('}');
        }
        (_, Some(name)) if let Some(prefix) = crate::normalize::reserved_prefix(&name.uri) => {
            _ = write!(out, "{prefix}:{}#{}", name.local, function.arity())
        }
        (_, Some(name)) => _ = write!(out, "Q{{{}}}{}#{}", name.uri, name.local, function.arity()),
        (_, None) => _ = write!(out, "(anonymous-function)#{}", function.arity()),
    }
    Ok(())
}
