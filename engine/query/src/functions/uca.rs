//! The Unicode Collation Algorithm, with the parameters of Functions and Operators 3.1, section 5.3.3.

use std::cmp::Ordering;
use std::fmt;
use std::ops::Range;

use icu_collator::options::{AlternateHandling, CaseLevel, CollatorOptions, MaxVariable, Strength};
use icu_collator::preferences::{CollationCaseFirst, CollationNumericOrdering};
use icu_collator::{CollatorBorrowed, CollatorPreferences};
use icu_locale_core::{Locale, locale};
use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::is_combining_mark;

use crate::{Error, Result};

pub struct Uca {
    /// The query part of the URI.
    pub parameters: String,
    collator: CollatorBorrowed<'static>,
    is_numeric: bool,
}

#[derive(Default)]
struct Settings {
    locale: Option<Locale>,
    options: CollatorOptions,
    case_first: Option<CollationCaseFirst>,
    is_numeric: bool,
    is_blanked: bool,
    is_backwards: Option<bool>,
}

impl Settings {
    /// `None` if the parameter is not honoured.
    fn set(&mut self, parameter: &str) -> Option<()> {
        let options = &mut self.options;
        match parameter.split_once('=')? {
            ("lang", tag) => self.locale = Some(tag.parse().ok()?),
            ("strength", "primary" | "1") => options.strength = Some(Strength::Primary),
            ("strength", "secondary" | "2") => options.strength = Some(Strength::Secondary),
            ("strength", "tertiary" | "3") => options.strength = Some(Strength::Tertiary),
            ("strength", "quaternary" | "4") => options.strength = Some(Strength::Quaternary),
            ("strength", "identical" | "5") => options.strength = Some(Strength::Identical),
            ("maxVariable", "space") => options.max_variable = Some(MaxVariable::Space),
            ("maxVariable", "punct") => options.max_variable = Some(MaxVariable::Punctuation),
            ("maxVariable", "symbol") => options.max_variable = Some(MaxVariable::Symbol),
            ("maxVariable", "currency") => options.max_variable = Some(MaxVariable::Currency),
            ("alternate", how @ ("non-ignorable" | "shifted" | "blanked")) => {
                let is_kept = how == "non-ignorable";
                options.alternate_handling =
                    Some(if is_kept { AlternateHandling::NonIgnorable } else { AlternateHandling::Shifted });
                self.is_blanked = how == "blanked";
            }
            ("caseLevel", "yes") => options.case_level = Some(CaseLevel::On),
            ("caseLevel", "no") => options.case_level = Some(CaseLevel::Off),
            ("caseFirst", "upper") => self.case_first = Some(CollationCaseFirst::Upper),
            ("caseFirst", "lower") => self.case_first = Some(CollationCaseFirst::Lower),
            ("numeric", answer @ ("yes" | "no")) => self.is_numeric = answer == "yes",
            ("backwards", answer @ ("yes" | "no")) => self.is_backwards = Some(answer == "yes"),
            // `normalization=no` only allows a short cut.
            ("normalization" | "fallback", "yes" | "no") => {}
            _ => return None,
        }
        Some(())
    }

    /// The collator reads accents backwards only as Canadian French, which is otherwise the root order.
    fn set_direction(&mut self) -> Option<()> {
        let language = self.locale.as_ref().map_or("und", |locale| locale.id.language.as_str());
        match (self.is_backwards, language) {
            (Some(true), "und" | "en" | "fr") => self.locale = Some(locale!("fr-CA")),
            (Some(true), _) => return None,
            (Some(false), "fr") => self.locale = Some(locale!("fr")),
            _ => {}
        }
        Some(())
    }
}

impl Uca {
    pub fn new(parameters: &str) -> Result<Uca> {
        let list = || parameters.split(';').filter(|parameter| !parameter.is_empty());
        let is_strict = list().rfind(|parameter| parameter.starts_with("fallback=")) == Some("fallback=no");
        let refuse = |what: &str| Error::new("FOCH0002", format!("the UCA collation cannot honour `{what}`"));
        let mut settings = Settings::default();
        for parameter in list() {
            if settings.set(parameter).is_none() && is_strict {
                return Err(refuse(parameter));
            }
        }
        if settings.set_direction().is_none() && is_strict {
            return Err(refuse("backwards=yes"));
        }
        // Blanked characters differ from shifted ones only in having no weight on the fourth level.
        if settings.is_blanked && settings.options.strength == Some(Strength::Quaternary) {
            settings.options.strength = Some(Strength::Tertiary);
        }
        let mut preferences = settings.locale.as_ref().map(CollatorPreferences::from).unwrap_or_default();
        preferences.case_first = settings.case_first.or(preferences.case_first);
        if settings.is_numeric {
            preferences.numeric_ordering = Some(CollationNumericOrdering::True);
        }
        let collator = CollatorBorrowed::try_new(preferences, settings.options).map_err(|_| refuse(parameters))?;
        Ok(Uca { parameters: parameters.into(), collator, is_numeric: settings.is_numeric })
    }

    pub fn compare(&self, a: &str, b: &str) -> Ordering {
        self.collator.compare(a, b)
    }

    pub fn key(&self, text: &str) -> Vec<u8> {
        let mut key = Vec::new();
        let Ok(()) = self.collator.write_sort_key_to(text, &mut key);
        key
    }

    /// Gives the key and the place of each unit that a search matches as a whole: a character with its accents, or a
    /// number. What the collation ignores is left out, and `ß` is two units where it equals `ss`.
    pub fn units(&self, text: &str, mut add: impl FnMut(Vec<u8>, Range<usize>) -> Result<()>) -> Result<()> {
        let ignored = self.key("");
        for place in self.clusters(text) {
            let cluster = &text[place.clone()];
            let key = self.key(cluster);
            if key == ignored {
                continue;
            }
            match (!cluster.is_ascii()).then(|| self.expansion(cluster, &key)).flatten() {
                Some(expanded) => (self.clusters(&expanded).map(|part| self.key(&expanded[part])))
                    .filter(|key| *key != ignored)
                    .try_for_each(|key| add(key, place.clone()))?,
                None => add(key, place)?,
            }
        }
        Ok(())
    }

    fn expansion(&self, cluster: &str, key: &[u8]) -> Option<String> {
        let decomposed: String = cluster.nfkd().collect();
        [decomposed.to_uppercase(), decomposed].into_iter().find(|expanded| self.key(expanded) == key)
    }

    fn clusters(&self, text: &str) -> impl Iterator<Item = Range<usize>> {
        let mut rest = text.char_indices().peekable();
        std::iter::from_fn(move || {
            let (start, first) = rest.next()?;
            let in_number = self.is_numeric && first.is_numeric();
            while rest.next_if(|&(_, c)| is_combining_mark(c) || in_number && c.is_numeric()).is_some() {}
            Some(start..rest.peek().map_or(text.len(), |&(at, _)| at))
        })
    }
}

impl PartialEq for Uca {
    fn eq(&self, other: &Uca) -> bool {
        self.parameters == other.parameters
    }
}

impl fmt::Debug for Uca {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.parameters)
    }
}
