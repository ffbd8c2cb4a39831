//! `xweir user`.

use std::io::{self, Write};

use serde_json::json;
use xweir_proto::v1;

use crate::Outcome;
use crate::admin::{print_json, print_table, tell};
use crate::args::{ListFormat, Server, UserAction};

fn print_token(token: v1::Token, news: String) -> Outcome {
    writeln!(io::stdout(), "{}", token.token)?;
    tell(format!("{news}; keep the token, which cannot be shown again"))
}

fn rights_of(user: &v1::UserInfo) -> String {
    match user.grants.as_slice() {
        _ if user.administrator => "everything".into(),
        [] => "nothing".into(),
        names => names.join(", "),
    }
}

pub async fn run(server: &Server, action: UserAction) -> Outcome {
    let mut admin = server.connect().await?.admin;
    let change = match action {
        UserAction::Grant { user, names } => v1::ChangeGrantsRequest { name: user, grant: names, revoke: Vec::new() },
        UserAction::Revoke { user, names } => v1::ChangeGrantsRequest { name: user, grant: Vec::new(), revoke: names },
        UserAction::Add { name, admin: administrator, grants } => {
            let user = v1::UserInfo { name, administrator, grants };
            let news = format!("added the user {}, who may read {}", user.name, rights_of(&user));
            return print_token(admin.add_user(user).await?.into_inner(), news);
        }
        UserAction::Renew { name } => {
            let news = format!("the earlier token of {name} no longer works");
            return print_token(admin.renew_token(v1::UserName { name }).await?.into_inner(), news);
        }
        UserAction::Remove { name } => {
            admin.remove_user(v1::UserName { name: name.clone() }).await?;
            return tell(format!("removed the user {name}"));
        }
        UserAction::List { format } => {
            return list(&admin.list_users(v1::ListUsersRequest {}).await?.into_inner().users, format);
        }
    };
    let user = admin.change_grants(change).await?.into_inner();
    tell(format!("{} may read {}", user.name, rights_of(&user)))
}

fn list(users: &[v1::UserInfo], format: ListFormat) -> Outcome {
    let object =
        |user: &v1::UserInfo| json!({"name": user.name, "administrator": user.administrator, "grants": user.grants});
    let row = |user: &v1::UserInfo| {
        [user.name.clone(), if user.administrator { "administrator" } else { "reader" }.into(), rights_of(user)]
    };
    match format {
        ListFormat::Json => print_json(users.iter().map(object).collect()),
        ListFormat::Table => {
            print_table([["NAME", "ROLE", "READS"].map(String::from)].into_iter().chain(users.iter().map(row)))
        }
    }
}
