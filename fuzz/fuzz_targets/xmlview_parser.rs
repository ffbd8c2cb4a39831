//! Parses the query of an XMLVIEW, and spells out its paths.

#![no_main]

// Its crate would bring all of DataFusion into the instrumented build.
#[allow(dead_code)]
#[path = "../../mediator/sql/src/xml/paths.rs"]
mod paths;

#[allow(dead_code)]
#[path = "../../mediator/sql/src/error/state.rs"]
mod state;

mod error {
    pub(crate) use crate::state;
}

libfuzzer_sys::fuzz_target!(|text: &str| {
    std::hint::black_box(match paths::parse(text) {
        Ok(select) => select.paths.iter().map(|path| paths::spell("$row", path, true).concat()).collect(),
        Err(error) => error.render(text),
    });
});
