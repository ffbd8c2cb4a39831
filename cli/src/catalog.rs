//! `xweir catalog`.

use std::io::{self, Read, Write};
use std::path::Path;

use xweir_proto::v1;

use crate::Outcome;
use crate::admin::tell;
use crate::args::{CatalogAction, Server};
use crate::query::{counted, text_of};

fn read(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    if path == "-" { io::stdin().read_to_end(&mut bytes).map(|_| bytes) } else { std::fs::read(path) }
}

pub async fn run(server: &Server, action: CatalogAction) -> Outcome {
    let mut admin = server.connect().await?.admin;
    match action {
        CatalogAction::Export => {
            let export = admin.export_catalog(v1::ExportCatalogRequest {}).await?.into_inner();
            writeln!(io::stdout(), "{}", export.json)?;
            let note =
                |variable| tell(format!("a password is left out; set {variable} on each server that imports this"));
            export.password_variables.iter().try_for_each(note)
        }
        CatalogAction::Import { file } => {
            let export = v1::CatalogExport { json: text_of(&file, read(&file))?, password_variables: Vec::new() };
            let v1::Imported { sources, views, indexes, users } = admin.import_catalog(export).await?.into_inner();
            let [sources, views, users] = [(sources, "source"), (views, "view"), (users, "user")]
                .map(|(count, noun)| counted(count.into(), noun));
            tell(format!(
                "added {sources}, {views}, {indexes} {} and {users}",
                if indexes == 1 { "index" } else { "indexes" }
            ))
        }
    }
}
