//! Compiles XQL.

#![no_main]

mod queries;

libfuzzer_sys::fuzz_target!(|text: &str| queries::compile(text, xweir_query::Language::Xql));
