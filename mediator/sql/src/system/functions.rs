//! The functions of PostgreSQL that tell of the session and the catalog.

use std::sync::Arc;

use datafusion::logical_expr::{ScalarUDF, Volatility};
use xweir_query::Error;

use super::inventory::{Relation, oid_of_schema, oid_of_table, schemas};
use super::{CATALOG, layouts};
use crate::error::state;
use crate::plan::Planner;
use crate::text_function::TextFunction;
use crate::types::{Entry, Scalar, SqlType};

/// They are called with no parentheses.
pub const KEYWORDS: [&str; 2] = ["current_schema", "current_role"];

type Find = dyn Fn(&str) -> Option<String> + Send + Sync;

pub fn function(name: &str, planner: &Planner) -> Option<Arc<ScalarUDF>> {
    let (settings, databases) = (planner.settings.clone(), || planner.databases());
    let constant =
        |of, value: Option<String>| TextFunction::udf(name, of, Volatility::Stable, move |_| Ok(value.clone()));
    let text = |value: &str| constant(Scalar::Text, Some(value.into()));
    let of_first = |of, find: Box<Find>| {
        TextFunction::udf(name, of, Volatility::Stable, move |args| {
            Ok(args.first().cloned().flatten().and_then(|first| find(&first)))
        })
    };
    let of_relation = |of, tell: fn(&Relation, &[String]) -> Option<String>| {
        let (relations, path) = (planner.inventory().relations.clone(), settings.search_path(&databases()));
        of_first(
            of,
            Box::new(move |key| find_relation(&relations, &path, key).and_then(|relation| tell(relation, &path))),
        )
    };
    Some(match name {
        "version" => text(&format!("PostgreSQL 15.0 (xweir {})", env!("CARGO_PKG_VERSION"))),
        "current_user" | "session_user" | "user" | "current_role" => text(&settings.identity("user")),
        "current_database" | "current_catalog" => text(&settings.identity("database")),
        "current_schema" => {
            constant(Scalar::Text, settings.search_path(&databases()).into_iter().find(|name| name != "$user"))
        }
        "pg_backend_pid" => {
            constant(Scalar::Integer, settings.identity("process").parse().ok().map(|id: i32| id.to_string()))
        }
        "pg_get_userbyid" => text("xweir"),
        "pg_encoding_to_char" => text("UTF8"),
        "pg_is_in_recovery" | "pg_is_other_temp_schema" => constant(Scalar::Boolean, Some("f".into())),
        "pg_type_is_visible" | "pg_function_is_visible" => constant(Scalar::Boolean, Some("t".into())),
        "pg_my_temp_schema" => constant(Scalar::Oid, Some("0".into())),
        "pg_table_size" | "pg_relation_size" | "pg_total_relation_size" => constant(Scalar::BigInt, None),
        "obj_description"
        | "col_description"
        | "shobj_description"
        | "pg_get_expr"
        | "pg_get_partkeydef"
        | "pg_size_pretty"
        | "pg_advisory_unlock_all"
        | "pg_get_constraintdef"
        | "pg_get_indexdef"
        | "pg_get_serial_sequence" => constant(Scalar::Text, None),
        "has_table_privilege"
        | "has_any_column_privilege"
        | "has_column_privilege"
        | "has_schema_privilege"
        | "has_database_privilege" => {
            let only_reads =
                |asked: &str| ["SELECT", "USAGE", "CONNECT"].iter().any(|right| asked.to_uppercase().contains(right));
            TextFunction::udf(name, Scalar::Boolean, Volatility::Stable, move |args| {
                Ok(args.last().and_then(Option::as_deref).map(|asked| only_reads(asked).to_string()))
            })
        }
        "like_escape" => TextFunction::udf(name, Scalar::Text, Volatility::Immutable, |args| match args {
            [Some(pattern), Some(escape)] => Ok(Some(with_backslashes(pattern, escape.chars().next()))),
            _ => Ok(None),
        }),
        "quote_ident" => of_first(Scalar::Text, Box::new(|name| Some(quoted(name)))),
        "format_type" | "regtypeout" => {
            TextFunction::udf(name, Scalar::Text, Volatility::Stable, |args| Ok(type_name(args)))
        }
        "to_regtype" => of_first(Scalar::Oid, Box::new(|name| SqlType::named(name).map(|of| of.oid().to_string()))),
        "to_regnamespace" | "regnamespaceout" => {
            let (all, wants_id) = (schemas(planner), name == "to_regnamespace");
            let pairs = all.into_iter().map(|schema| (oid_of_schema(&schema).to_string(), schema));
            let pairs: Vec<_> = pairs.map(|(id, schema)| if wants_id { (schema, id) } else { (id, schema) }).collect();
            let find = move |key: &str| pairs.iter().find(|pair| pair.0 == key).map(|pair| pair.1.clone());
            of_first(if wants_id { Scalar::Oid } else { Scalar::Text }, Box::new(find))
        }
        "to_regclass" => {
            let (relations, path) = (planner.inventory().relations.clone(), settings.search_path(&databases()));
            let of_catalog = |key: &str| layouts::of(CATALOG, key).map(|_| oid_of_table(CATALOG, key));
            let find = move |key: &str| {
                find_relation(&relations, &path, key)
                    .map(Relation::oid)
                    .or_else(|| of_catalog(key.trim_start_matches("pg_catalog.")))
            };
            of_first(Scalar::Oid, Box::new(move |key| find(key).map(|oid| oid.to_string())))
        }
        "regclassout" => {
            of_relation(Scalar::Text, |it, _| Some(format!("{}.{}", quoted(&it.schema), quoted(&it.name))))
        }
        "pg_table_is_visible" => of_relation(Scalar::Boolean, |it, path| Some(path.contains(&it.schema).to_string())),
        "pg_get_viewdef" => of_relation(Scalar::Text, |it, _| it.definition.clone()),
        "current_setting" => {
            let databases = databases();
            TextFunction::udf(name, Scalar::Text, Volatility::Stable, move |args| match args {
                [Some(name)] => settings.get(&name.to_lowercase(), &databases).map(Some),
                [Some(name), _] => Ok(settings.get(&name.to_lowercase(), &databases).ok()),
                _ => Ok(None),
            })
        }
        "set_config" => TextFunction::udf(name, Scalar::Text, Volatility::Volatile, move |args| match args {
            [Some(name), value, is_local] => settings
                .set(&name.to_lowercase(), value.as_deref(), is_local.as_deref() == Some("t"))
                .map(|()| value.clone()),
            _ => Err(Error::new(state::NO_FUNCTION, "set_config takes a name, a value, and whether it is local")),
        }),
        _ => return None,
    })
}

/// By its id, or by a name as a query would have it.
fn find_relation<'r>(relations: &'r [Relation], path: &[String], key: &str) -> Option<&'r Relation> {
    let name = key.replace('"', "");
    let named = |schema: &str, name: &str| {
        relations.iter().find(|it| it.schema == schema && it.name.eq_ignore_ascii_case(name))
    };
    match (key.parse::<u32>(), name.split_once('.')) {
        (Ok(oid), _) => relations.iter().find(|it| it.oid() == oid),
        (_, Some((schema, name))) => named(schema, name),
        _ => path.iter().find_map(|schema| named(schema, &name)),
    }
}

/// A pattern of `LIKE` with the usual escape character in the place of another.
fn with_backslashes(pattern: &str, escape: Option<char>) -> String {
    let (mut chars, mut out) = (pattern.chars(), String::new());
    while let Some(c) = chars.next() {
        let escaped = if Some(c) == escape { chars.next() } else { Some(c).filter(|c| *c == '\\') };
        out.extend(escaped.filter(|c| "%_\\".contains(*c)).map(|_| '\\').into_iter().chain([escaped.unwrap_or(c)]));
    }
    out
}

fn quoted(name: &str) -> String {
    let is_plain = name.starts_with(|c: char| !c.is_ascii_digit())
        && name.chars().all(|c| matches!(c, 'a'..='z' | '0'..='9' | '_'));
    if is_plain { name.into() } else { format!("\"{}\"", name.replace('"', "\"\"")) }
}

/// Of a type's id, and perhaps its modifier.
fn type_name(args: &[Option<String>]) -> Option<String> {
    let number = |at: usize| args.get(at)?.as_ref()?.parse::<i64>().ok();
    let (oid, digits) =
        (u32::try_from(number(0)?).ok()?, number(1).filter(|modifier| *modifier >= 4).map(|modifier| modifier - 4));
    let Some(entry) = Entry::of_oid(oid) else { return Some("-".into()) };
    let digits = digits
        .filter(|_| entry.scalar == Scalar::ANY_NUMERIC)
        .map(|digits| format!("({},{})", digits >> 16, digits & 0xFFFF));
    Some(format!(
        "{}{}{}",
        entry.usual_name(),
        digits.unwrap_or_default(),
        if entry.array_oid == oid { "[]" } else { "" }
    ))
}
