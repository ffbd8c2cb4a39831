//! `xweir user`.

use std::io::Write;

use xweir_client::{Client, v1};
use xweir_proto::json;

use crate::Outcome;
use crate::args::{ListFormat, UserAction};
use crate::terminal::listing::{print_list, tell};
use crate::terminal::out;

fn print_token(token: v1::Token, news: String) -> Outcome {
    writeln!(out(), "{}", token.token)?;
    tell(format!("{news}; keep the token, which cannot be shown again"))
}

fn rights_of(user: &v1::UserInfo) -> String {
    match user.grants.as_slice() {
        _ if user.administrator => "everything".into(),
        [] => "nothing".into(),
        names => names.join(", "),
    }
}

pub async fn run(client: &Client, action: UserAction) -> Outcome {
    let mut admin = client.admin();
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
    let row = |user: &v1::UserInfo| {
        [user.name.clone(), if user.administrator { "administrator" } else { "reader" }.into(), rights_of(user)]
    };
    print_list(users, format, ["NAME", "ROLE", "READS"], row, json::user)
}
