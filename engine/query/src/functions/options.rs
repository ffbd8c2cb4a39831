//! The map of options that some functions take.

use super::Call;
use crate::value::{Map, Sequence};
use crate::{Error, Result};

pub struct Options<'a>(Option<&'a Map>);

impl<'a> Options<'a> {
    pub fn of(call: &Call<'a>, index: usize) -> Options<'a> {
        Options(call.map(index).ok())
    }

    /// Converted to `expected`, which is written as in a signature.
    pub fn typed(&self, name: &str, expected: &str) -> Result<Option<Sequence>> {
        let Some(given) = self.0.and_then(|map| map.named(name)) else { return Ok(None) };
        let converted =
            crate::normalize::built_in_type(expected)?.coerce(given.to_column(1), &format_args!("the option `{name}`"));
        converted.map(|column| Some(Sequence::of_row(&column, 0)))
    }

    pub fn flag(&self, name: &str) -> Result<Option<bool>> {
        Ok(self.typed(name, "xs:boolean")?.map(|flag| flag.is_true()))
    }

    pub fn choice(&self, name: &str, choices: &[&'static str]) -> Result<Option<&'static str>> {
        let Some(given) = self.typed(name, "xs:string")? else { return Ok(None) };
        let given = given.only().map(|item| item.text()).unwrap_or_default();
        let unknown =
            || Error::new("FOJS0005", format!("the option `{name}` is {}, and not {given:?}", choices.join(" or ")));
        choices.iter().copied().find(|choice| *choice == given).map(Some).ok_or_else(unknown)
    }
}
