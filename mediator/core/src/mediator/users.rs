//! Who is let in, and the changes to users.

use std::sync::Arc;

use xweir_net::token;
use xweir_proto::v1;
use xweir_query::{Error, ErrorKind, Result};

use super::Mediator;
use crate::catalog::{Entries, check_name, unknown};
use crate::{Caller, Credential, User};

fn user_in<'a>(entries: &'a mut Entries, name: &str) -> Result<&'a mut User> {
    let missing = unknown("user", name, entries.users.keys());
    entries.users.get_mut(name).map(Arc::make_mut).ok_or(missing)
}

impl Mediator {
    pub fn has_users(&self) -> bool {
        self.built_in_user.is_some() || !self.catalog().entries.users.is_empty()
    }

    /// Whether a client needs no token. Once there is a user, all do.
    pub fn is_open_to(&self, is_local: bool) -> bool {
        (is_local || self.trusts_everyone) && !self.has_users()
    }

    pub fn user(&self, name: &str) -> Option<Arc<User>> {
        let built_in = self.built_in_user.clone().filter(|user| user.name == name);
        built_in.or_else(|| self.catalog().entries.users.get(name).cloned())
    }

    pub async fn catch_up(&self) {
        if let Some(cluster) = self.cluster() {
            cluster.caught_up().await;
        }
    }

    /// Every request begins here, so a revoked token or grant ends with the next.
    pub async fn admit(&self, credential: &Credential) -> Result<Caller> {
        self.catch_up().await;
        let caller = match credential {
            Credential::None { is_local } => self.is_open_to(*is_local).then(Caller::default),
            Credential::TokenHash(hash) => {
                let built_in = self.built_in_user.clone().filter(|user| user.token_hash == *hash);
                built_in
                    .or_else(|| self.catalog().users_by_token_hash.get(hash).cloned())
                    .map(|user| Caller(Some(user)))
            }
        };
        caller.ok_or_else(|| Error::new(ErrorKind::Unauthenticated, "the token is missing, wrong or revoked"))
    }

    /// Gives the user's token.
    pub fn add_user(&self, asked: &v1::UserInfo) -> Result<String> {
        let token = token::generate();
        let user = User::new(&asked.name, asked.administrator, asked.grants.iter().cloned().collect(), &token);
        self.change_users(|entries| self.put_user(entries, user.clone())).map(|()| token)
    }

    pub(super) fn put_user(&self, entries: &mut Entries, user: User) -> Result<()> {
        check_name(&user.name)?;
        if entries.users.contains_key(&user.name) || self.built_in_user.iter().any(|own| own.name == user.name) {
            return Err(Error::new(ErrorKind::NameTaken, format!("a user is named `{}` already", user.name)));
        }
        let twin = entries.users.values().chain(&self.built_in_user).find(|it| it.token_hash == user.token_hash);
        if let Some(twin) = twin {
            let message = format!("the users `{}` and `{}` have the same token; renew one", twin.name, user.name);
            return Err(Error::new(ErrorKind::BadDefinition, message));
        }
        user.grants.iter().try_for_each(|name| check_grant(entries, name))?;
        entries.users.insert(user.name.clone(), Arc::new(user));
        Ok(())
    }

    pub fn change_grants(&self, asked: &v1::ChangeGrantsRequest) -> Result<v1::UserInfo> {
        let mut changed = v1::UserInfo::default();
        self.change_users(|entries| {
            asked.grant.iter().try_for_each(|name| check_grant(entries, name))?;
            let user = user_in(entries, &asked.name)?;
            user.grants.extend(asked.grant.iter().cloned());
            if let Some(name) = asked.revoke.iter().find(|name| !user.grants.contains(*name)) {
                return Err(unknown("grant on", name, user.grants.iter()));
            }
            user.grants.retain(|name| !asked.revoke.contains(name));
            changed = user.info();
            Ok(())
        })?;
        Ok(changed)
    }

    pub fn renew_token(&self, name: &str) -> Result<String> {
        let token = token::generate();
        let renew = |user: &mut User| *user = User::new(name, user.is_administrator, user.grants.clone(), &token);
        self.change_users(|entries| user_in(entries, name).map(renew)).map(|()| token.clone())
    }

    pub fn remove_user(&self, name: &str) -> Result<()> {
        self.change_users(|entries| user_in(entries, name).map(drop).map(|()| drop(entries.users.remove(name))))
    }

    pub fn users(&self) -> Vec<v1::UserInfo> {
        self.catalog().entries.users.values().map(|user| user.info()).collect()
    }

    /// Refuses a change that would lock everyone out, or let everyone in.
    pub(super) fn change_users(&self, mut change: impl FnMut(&mut Entries) -> Result<()>) -> Result<()> {
        self.change_catalog(|entries| {
            let had_users = !entries.users.is_empty();
            change(entries)?;
            let has_administrator =
                self.built_in_user.is_some() || entries.users.values().any(|it| it.is_administrator);
            if has_administrator || (!had_users && entries.users.is_empty()) {
                return Ok(());
            }
            let remedy = "add one with --admin first, or start the server with --admin-token-file";
            Err(Error::new(ErrorKind::InUse, format!("that would leave no administrator; {remedy}")))
        })
    }

    /// Whether the caller may know how the view is defined, and what goes wrong inside it.
    pub fn may_look_behind(&self, view: &str, caller: &Caller) -> bool {
        caller.sees_through(view, &self.catalog().entries)
    }
}

fn check_grant(entries: &Entries, name: &str) -> Result<()> {
    match entries.has(name) {
        _ if entries.sql_views.contains_key(name) => Ok(()),
        true => entries.check_lasting(name),
        false => {
            let known = entries.sources.keys().chain(entries.views.keys()).chain(entries.sql_views.keys());
            Err(unknown("source or view", name, known))
        }
    }
}

impl From<Arc<User>> for Caller {
    fn from(user: Arc<User>) -> Caller {
        Caller(Some(user))
    }
}
