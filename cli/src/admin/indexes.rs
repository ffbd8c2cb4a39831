//! `xweir index`.

use bytesize::ByteSize;
use xweir_client::{Client, v1};
use xweir_proto::json;

use crate::args::IndexAction;
use crate::terminal::listing::{counted, print_list, tell};
use crate::{Failure, Outcome};

fn index_row(index: &v1::IndexInfo) -> [String; 6] {
    let (origin, size) = if index.automatic {
        ("automatic", "in memory".into())
    } else {
        ("declared", ByteSize(index.bytes).to_string())
    };
    [
        index.view.clone(),
        xweir_xml::chars::collapse(&index.path),
        origin.into(),
        index.entries.to_string(),
        size,
        index.hits.to_string(),
    ]
}

pub async fn run(client: &Client, action: IndexAction) -> Outcome {
    let mut admin = client.admin();
    match action {
        IndexAction::Create { view, path } => {
            let v1::IndexInfo { name, view, path, entries, bytes, .. } =
                admin.create_index(v1::IndexName { view, path }).await?.into_inner();
            tell(format!("created the index {name}: {}, {} on disk", counted(entries, "value"), ByteSize(bytes)))?;
            let warning = format!(
                "warning: {path} matches nothing in the view {view} yet; a path starts at the document, and //name finds a name anywhere"
            );
            if entries == 0 { tell(warning) } else { Ok(()) }
        }
        IndexAction::List { format } => {
            let indexes = admin.list_indexes(v1::ListIndexesRequest {}).await?.into_inner().indexes;
            print_list(&indexes, format, ["VIEW", "PATH", "ORIGIN", "VALUES", "SIZE", "HITS"], index_row, json::index)
        }
        IndexAction::Drop { view, path } => {
            let named = path.as_deref().map(|path| (view.as_str(), path)).or_else(|| view.split_once(':'));
            let (view, path) = named
                .ok_or_else(|| Failure::WrongCall("the path is missing; write xweir index drop VIEW PATH".into()))?;
            admin.drop_index(v1::IndexName { view: view.into(), path: path.into() }).await?;
            tell(format!("dropped the index {view}:{path}"))
        }
    }
}
