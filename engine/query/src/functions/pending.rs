//! Standard functions that xweir does not run yet, so that a call to one is not taken for a typing mistake.

const FN: &str = "analyze-string apply available-environment-variables collation-key default-language element-with-id \
    environment-variable filter fold-left fold-right for-each for-each-pair format-date format-dateTime \
    format-integer format-time function-arity function-lookup function-name id idref json-doc json-to-xml \
    load-xquery-module parse-ietf-date parse-json parse-xml-fragment random-number-generator static-base-uri \
    transform unparsed-text unparsed-text-available unparsed-text-lines uri-collection xml-to-json";
const MAP: &str = "contains entry find for-each get keys merge put remove size";
const ARRAY: &str = "append filter flatten fold-left fold-right for-each for-each-pair get head insert-before join \
    put remove reverse size sort subarray tail";

pub fn is_pending(name: &str) -> bool {
    let (names, local) = match name.split_once(':') {
        Some(("fn", local)) => (FN, local),
        Some(("map", local)) => (MAP, local),
        Some(("array", local)) => (ARRAY, local),
        _ => return false,
    };
    names.split(' ').any(|pending| pending == local)
}
