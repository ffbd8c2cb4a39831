//! `xweir catalog`.

use std::io::Write;

use xweir_client::{Client, v1};

use crate::args::CatalogAction;
use crate::terminal::listing::{counted, tell};
use crate::terminal::out;
use crate::{Outcome, input};

pub async fn run(client: &Client, action: CatalogAction) -> Outcome {
    let mut admin = client.admin();
    match action {
        CatalogAction::Export => {
            let export = admin.export_catalog(v1::ExportCatalogRequest {}).await?.into_inner();
            writeln!(out(), "{}", export.json)?;
            let note =
                |variable| tell(format!("a password is left out; set {variable} on each server that imports this"));
            export.password_variables.iter().try_for_each(note)
        }
        CatalogAction::Import { file } => {
            let export = v1::CatalogExport { json: input::read(&file)?, password_variables: Vec::new() };
            let v1::Imported { sources, views, indexes, users } = admin.import_catalog(export).await?.into_inner();
            let counts = [(sources, "source"), (views, "view"), (indexes, "index"), (users, "user")];
            let [sources, views, indexes, users] = counts.map(|(count, noun)| counted(count.into(), noun));
            tell(format!("added {sources}, {views}, {indexes} and {users}"))
        }
    }
}
