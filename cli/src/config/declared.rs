//! The file's sources, views, indexes and users. A start adds them to the catalog, or changes what has their names.

use std::fmt;
use std::sync::Arc;

use clap::ValueEnum;
use xweir_adapters::Location;
use xweir_core::{Interrupt, User};
use xweir_net::token;
use xweir_net::url::{passwords, refer_to_password};
use xweir_query::{Error, Query};
use xweir_server::Server;

use super::file::{Entry, File};
use crate::args::Language;
use crate::terminal::listing::counted;
use crate::{Failure, Outcome, startup};

#[derive(Clone)]
struct Placed<T> {
    place: String,
    name: String,
    what: T,
}

#[derive(Clone)]
struct View {
    text: String,
    language: Language,
    context: Option<String>,
    is_virtual: bool,
    indexes: Vec<String>,
}

#[derive(Clone, Default)]
pub struct Declared {
    sources: Vec<Placed<String>>,
    views: Vec<Placed<View>>,
    users: Vec<Placed<User>>,
}

fn url_of(entry: &Entry) -> Outcome<String> {
    let written = entry.literal()?;
    // The adapter reads such a password itself, so it needs no escaping and stays out of the catalog.
    let variable = passwords(written).pop().and_then(|at| written[at].strip_prefix("${")?.strip_suffix('}'));
    let referring = variable.filter(|name| !name.contains('}')).and_then(|name| refer_to_password(written, name));
    let url = entry.expanded(written).and_then(|url| referring.map_or(Ok(url), |url| entry.expanded(&url)))?;
    Location::parse(&url).and_then(|location| location.url()).map_err(|error| entry.error(error.message()))
}

fn view_of(entry: &Entry) -> Outcome<View> {
    let [query, language, context, is_virtual, indexes] =
        entry.fields(["query", "language", "context", "virtual", "indexes"])?;
    let language =
        language.map(|it| Language::from_str(it.literal()?, true).map_err(|_| it.error("write xquery, xql or sql")));
    Ok(View {
        text: query.ok_or_else(|| entry.error("a view needs a `query`"))?.literal()?.into(),
        language: language.unwrap_or(Ok(Language::Xquery))?,
        context: context.map(|it| it.text()).transpose()?,
        is_virtual: is_virtual.map_or(Ok(false), |it| it.flag())?,
        indexes: indexes.map_or(Ok(Vec::new()), |it| it.texts())?,
    })
}

fn user_of(entry: &Entry) -> Outcome<User> {
    let [token, admin, read] = entry.fields(["token", "admin", "read"])?;
    let token = token.ok_or_else(|| entry.error("a user needs a `token`, such as \"${ANN_TOKEN}\""))?;
    let token = token::checked(&token.text()?, "it").map_err(|error| token.error(error))?;
    let grants = read.map_or(Ok(Vec::new()), |it| it.texts())?.into_iter().collect();
    Ok(User::new(entry.key, admin.map_or(Ok(false), |it| it.flag())?, grants, &token))
}

fn all_of<T>(file: &File, table: &str, read: fn(&Entry) -> Outcome<T>) -> Outcome<Vec<Placed<T>>> {
    let entries = file.top().iter().find(|entry| entry.key == table).map_or(Ok(Vec::new()), Entry::entries)?;
    entries
        .iter()
        .map(|entry| Ok(Placed { place: entry.place.clone(), name: entry.key.into(), what: read(entry)? }))
        .collect()
}

impl<T> Placed<T> {
    fn failure(&self, cause: impl fmt::Display) -> Failure {
        Failure::Request(format!("{}: `{}`: {cause}", self.place, self.name))
    }
}

impl Placed<View> {
    fn apply(&self, server: &Server) -> Outcome<Vec<String>> {
        let (View { text, language, context, is_virtual, indexes }, mediator) = (&self.what, &server.mediator);
        let declare = |language| {
            mediator.declare_view(
                &self.name,
                Query { language, context: context.clone(), ..Query::new(text) },
                *is_virtual,
            )
        };
        let changed = match language {
            Language::Xquery => declare(xweir_query::Language::XQuery),
            Language::Xql => declare(xweir_query::Language::Xql),
            Language::Sql => server.sql.create_view(&self.name, text, true, &Interrupt::default()).map(|()| Vec::new()),
        };
        let changed = changed.map_err(|error| self.failure(error.render(text)))?;
        let index = |path: &String| {
            mediator.declare_index(&self.name, path).map_err(|error: Error| self.failure(error.render(path)))
        };
        indexes.iter().try_for_each(index).map(|()| changed)
    }
}

impl Declared {
    pub const TABLES: [&str; 3] = ["sources", "views", "users"];

    pub(super) fn of(file: &File) -> Outcome<Declared> {
        let mut users = all_of(file, "users", user_of)?;
        for (at, user) in users.iter().enumerate() {
            if let Some(twin) = users[..at].iter().find(|other| other.what.token_hash == user.what.token_hash) {
                return Err(user.failure(format_args!("`{}` has the same token", twin.name)));
            }
        }
        // No step may leave the catalog with readers alone.
        users.sort_by_key(|user| !user.what.is_administrator);
        Ok(Declared { sources: all_of(file, "sources", url_of)?, views: all_of(file, "views", view_of)?, users })
    }

    pub(super) fn leave_out(&mut self, sources: &[(String, String)]) {
        self.sources.retain(|own| sources.iter().all(|(name, _)| *name != own.name));
    }

    pub fn has_users(&self) -> bool {
        !self.users.is_empty()
    }

    /// Returns the views that are new or changed, and so hold nothing.
    pub async fn apply(&self, server: &Arc<Server>) -> Outcome<Vec<String>> {
        let (Declared { sources, views, users }, server) = (self.clone(), server.clone());
        startup::blocking(move || {
            let mediator = &server.mediator;
            for source in &sources {
                let added = mediator.add_source(&source.name, &source.what, true, &Interrupt::default());
                added.map_err(|error| source.failure(error.message()))?;
            }
            let changed = views.iter().map(|view| view.apply(&server)).collect::<Outcome<Vec<_>>>()?;
            users.iter().try_for_each(|user| {
                mediator.declare_user(&user.what).map_err(|error| user.failure(error.message()))
            })?;
            for other in
                mediator.users().iter().filter(|it| !users.is_empty() && users.iter().all(|own| own.name != it.name))
            {
                tracing::warn!("the user {0} is not in the file, and stays until `xweir user remove {0}`", other.name);
            }
            Ok(changed.concat())
        })
        .await
    }
}

impl fmt::Display for Declared {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let indexes = self.views.iter().map(|view| view.what.indexes.len()).sum();
        let counts = [
            (self.sources.len(), "source"),
            (self.views.len(), "view"),
            (indexes, "index"),
            (self.users.len(), "user"),
        ];
        f.write_str(&counts.map(|(count, noun)| counted(count as u64, noun)).join(", "))
    }
}
