//! What `SET` changes and `SHOW` shows.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use xweir_core::{CacheMode, Caller};
use xweir_proto::v1::Cache;
use xweir_query::{Error, Result, nearest};

use crate::error::{shown, state};

/// Those that change how a query is answered.
#[derive(Clone, Default)]
pub struct Options {
    pub cache: CacheMode,
    pub max_staleness: Option<Duration>,
    /// What `/` stands for in an `XMLTABLE` that is passed nothing.
    pub context: Option<String>,
    pub caller: Caller,
    /// Whether a query's summary is to have the plan that it ran.
    pub with_plan: bool,
}

struct Known {
    name: &'static str,
    default: &'static str,
    /// Other values are taken and have no effect, which `SHOW` then tells.
    is_fixed: bool,
    /// Whether clients are told of its value unasked.
    is_reported: bool,
}

const fn settable(name: &'static str, default: &'static str) -> Known {
    Known { name, default, is_fixed: false, is_reported: false }
}

const fn fixed(name: &'static str, value: &'static str) -> Known {
    Known { is_fixed: true, ..settable(name, value) }
}

impl Known {
    const fn reported(self) -> Known {
        Known { is_reported: true, ..self }
    }

    fn named(name: &str) -> Option<&'static Known> {
        KNOWN.iter().find(|known| known.name.eq_ignore_ascii_case(name))
    }
}

const KNOWN: &[Known] = &[
    settable("application_name", "").reported(),
    fixed("bytea_output", "hex"),
    fixed("client_encoding", "UTF8").reported(),
    settable("client_min_messages", "notice"),
    fixed("DateStyle", "ISO, MDY").reported(),
    fixed("default_transaction_isolation", "read committed"),
    fixed("default_transaction_read_only", "on").reported(),
    fixed("extra_float_digits", "1"),
    fixed("in_hot_standby", "off").reported(),
    fixed("integer_datetimes", "on").reported(),
    fixed("IntervalStyle", "postgres").reported(),
    fixed("is_superuser", "off").reported(),
    fixed("lc_collate", "C"),
    fixed("max_identifier_length", "128"),
    fixed("max_index_keys", "32"),
    settable("search_path", ""),
    fixed("server_encoding", "UTF8").reported(),
    fixed("server_version", "15.0").reported(),
    fixed("server_version_num", "150000"),
    settable("standard_conforming_strings", "on").reported(),
    settable("statement_timeout", "0"),
    fixed("TimeZone", "UTC").reported(),
    fixed("transaction_isolation", "read committed"),
    fixed("transaction_read_only", "on"),
    settable("xweir.cache", "auto"),
    settable("xweir.max_staleness", "0"),
];

/// A copy shares the values, as a function in a plan must.
#[derive(Clone, Default)]
pub struct Settings(Arc<Mutex<Values>>);

#[derive(Default)]
struct Values {
    /// What the client asked for when it connected. `RESET` goes back to it.
    initial: BTreeMap<String, String>,
    session: BTreeMap<String, String>,
    /// Until the transaction ends.
    local: BTreeMap<String, String>,
    /// What holds where no setting says otherwise.
    given: Options,
}

/// A bare number counts milliseconds, and zero is no bound.
fn duration(value: &str) -> Option<Option<Duration>> {
    let duration = value.parse().map(Duration::from_millis).or_else(|_| humantime::parse_duration(value)).ok()?;
    Some(Some(duration).filter(|duration| !duration.is_zero()))
}

fn cache(value: &str) -> Option<CacheMode> {
    Cache::from_str_name(&value.to_uppercase()).map(CacheMode::from)
}

/// What a setting takes, if not this value.
fn objection(name: &str, value: &str) -> Option<&'static str> {
    let is_one_of = |all: &[&str]| all.contains(&&*value.to_lowercase().replace(['-', '\''], ""));
    match name {
        "client_encoding" if !is_one_of(&["utf8", "unicode", "sql_ascii"]) => Some("only UTF8"),
        "standard_conforming_strings" if !is_one_of(&["on", "true"]) => Some("only on"),
        "statement_timeout" | "xweir.max_staleness" if duration(value).is_none() => Some("a time such as '5s'"),
        "xweir.cache" if cache(value).is_none() => Some("auto, prefer, only or off"),
        _ => None,
    }
}

impl Settings {
    pub fn of_request(options: Options) -> Settings {
        Settings(Arc::new(Mutex::new(Values { given: options, ..Values::default() })))
    }

    /// Names are in lower case. With no value, the setting goes back to its first.
    pub fn set(&self, name: &str, value: Option<&str>, is_local: bool) -> Result<()> {
        let known = Known::named(name);
        if known.is_none() && name.starts_with("xweir.") {
            return Err(unknown(name));
        } else if let Some((value, takes)) = value.and_then(|value| Some((value, objection(name, value)?))) {
            return Err(Error::new(state::BAD_SETTING, format!("{name} takes {takes}, and not {}", shown(value))));
        }
        let values = &mut *self.0.lock();
        values.local.remove(name);
        match value {
            None if name == "all" => (values.session, values.local) = Default::default(),
            None => drop(values.session.remove(name)),
            Some(_) if known.is_some_and(|known| known.is_fixed) => {}
            Some(value) => {
                drop(if is_local { &mut values.local } else { &mut values.session }.insert(name.into(), value.into()))
            }
        }
        Ok(())
    }

    pub fn set_caller(&self, caller: Caller) {
        self.0.lock().given.caller = caller;
    }

    /// All that differ from their defaults.
    pub fn changes(&self) -> BTreeMap<String, String> {
        let values = self.0.lock();
        [&values.initial, &values.session, &values.local].into_iter().flat_map(BTreeMap::clone).collect()
    }

    pub fn keep_as_initial(&self) {
        let values = &mut *self.0.lock();
        values.initial = std::mem::take(&mut values.session);
    }

    pub fn end_transaction(&self) {
        self.0.lock().local.clear();
    }

    fn changed(&self, name: &str) -> Option<String> {
        let values = self.0.lock();
        [&values.local, &values.session, &values.initial].into_iter().find_map(|layer| layer.get(name).cloned())
    }

    /// `databases` make the default of the search path.
    pub fn get(&self, name: &str, databases: &[String]) -> Result<String> {
        let default = || match name {
            "search_path" => Some(self.search_path(databases).join(", ")),
            _ => Known::named(name).map(|known| known.default.into()),
        };
        self.changed(name).or_else(default).ok_or_else(|| unknown(name))
    }

    pub fn all(&self, databases: &[String]) -> Vec<(String, String)> {
        let value = |name: &str| self.get(&name.to_lowercase(), databases).unwrap_or_default();
        KNOWN.iter().map(|known| (known.name.into(), value(known.name))).collect()
    }

    pub fn reported(&self) -> Vec<(String, String)> {
        self.all(&[])
            .into_iter()
            .zip(KNOWN)
            .filter(|(_, known)| known.is_reported)
            .map(|(setting, _)| setting)
            .collect()
    }

    pub fn search_path(&self, databases: &[String]) -> Vec<String> {
        match self.changed("search_path") {
            Some(path) => path.split(',').map(|schema| schema.trim().trim_matches('"').into()).collect(),
            None => [&["public".into()], databases].concat(),
        }
    }

    pub fn timeout(&self) -> Option<Duration> {
        duration(&self.changed("statement_timeout")?)?
    }

    pub fn options(&self) -> Options {
        let given = self.0.lock().given.clone();
        Options {
            cache: self.changed("xweir.cache").and_then(|value| cache(&value)).unwrap_or(given.cache),
            max_staleness: self
                .changed("xweir.max_staleness")
                .and_then(|value| duration(&value))
                .map(Option::unwrap_or_default)
                .or(given.max_staleness),
            ..given
        }
    }

    /// The `user`, `database` or `process` of the connection.
    pub fn identity(&self, what: &str) -> String {
        self.0.lock().initial.get(what).cloned().unwrap_or("xweir".into())
    }
}

fn unknown(name: &str) -> Error {
    Error::new(
        state::NO_OBJECT,
        format!("there is no setting `{name}`{}", nearest(name, KNOWN.iter().map(|known| known.name))),
    )
}
