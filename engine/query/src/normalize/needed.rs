//! Finds the functions of a query's libraries that it may call, so that a large library costs only what is used of it.
//!
//! It goes by the words in the texts, and by local names alone. A query that then fails to compile is compiled with all functions.

use foldhash::{HashMap, HashSet};
use xweir_xml::chars::is_name_char;

use crate::Query;
use crate::xquery::ast::DeclarationKind;

/// The local names of those functions, among other words. `None` if any function may be called.
pub(super) fn words(query: &Query) -> Option<HashSet<&str>> {
    let mut unread = vec![query.text.as_str(), query.prelude.as_str()];
    let mut functions = HashMap::<&str, Vec<&str>>::default();
    for library in &query.libraries {
        for declaration in &library.parse().ok()?.prolog {
            let text = library.text().get(declaration.span.start as usize..declaration.span.end as usize)?;
            match &declaration.kind {
                DeclarationKind::Function { name, .. } => functions.entry(&name.local).or_default().push(text),
                _ => unread.push(text),
            }
        }
    }
    let mut words = HashSet::default();
    while let Some(text) = unread.pop() {
        for word in text.split(|c| c == ':' || !is_name_char(c)) {
            words.insert(word);
            unread.extend(functions.remove(word).into_iter().flatten());
        }
    }
    (!words.contains("function-lookup")).then_some(words)
}
