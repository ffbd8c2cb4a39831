//! `xweir demo`: a tour on built-in data, through a private server and real adapters.

use std::io::{self, Write};
use std::path::Path;

use xweir_proto::v1;

use crate::admin::size_of_view;
use crate::client::Client;
use crate::query::summary_line;
use crate::{Outcome, serve};

const NORTH: &str = include_str!("north.xml");
const SOUTH: &str = include_str!("south.xml");
const STOCK: &str = include_str!("stock.sql");

const VIEW: &str = r#"collection("feeds")/catalog/plant[price > 10]"#;
const DEAREST: &str = r#"collection("feeds")/catalog/plant[price > 20]/name"#;
const JOIN: &str = r#"for $p in collection("feeds")/catalog/plant[price > 10], $s in doc("db/stock")/stock/row
where $s/sku = $p/@sku and $s/count > 0
return <offer name="{$p/name}" shelf="{$s/shelf}" left="{$s/count}"/>"#;

pub async fn run() -> Outcome {
    let home = serve::private_folder()?;
    let (feeds, database) = (home.path().join("feeds"), home.path().join("stock.db"));
    std::fs::create_dir(&feeds)?;
    std::fs::write(feeds.join("north.xml"), NORTH)?;
    std::fs::write(feeds.join("south.xml"), SOUTH)?;
    rusqlite::Connection::open(&database).and_then(|stock| stock.execute_batch(STOCK)).map_err(io::Error::other)?;
    let sources =
        [("feeds".into(), feeds.display().to_string()), ("db".into(), format!("sqlite:{}", database.display()))];
    serve::privately(&sources, None, None, xweir_proto::transport::ClientTls::load(None, None)?, async |client| {
        tour(client, &feeds).await
    })
    .await
}

async fn tour(mut client: Client, feeds: &Path) -> Outcome {
    writeln!(
        io::stdout(),
        "A nursery has two suppliers' XML files in the source `feeds`, and its stock in the SQLite file `db`."
    )?;
    heading("A view keeps the plants that cost more than 10.", &format!("xweir view create dear '{VIEW}'"))?;
    let request = v1::CreateViewRequest { name: "dear".into(), query: VIEW.into(), ..Default::default() };
    writeln!(io::stdout(), "  -> {}", size_of_view(&client.admin.create_view(request).await?.into_inner()))?;

    ask(&mut client, "1. View only: the view contains this query.", DEAREST).await?;
    let remainder = "2. View plus source: the source sends just the plants that the view lacks.";
    ask(&mut client, remainder, r#"collection("feeds")/catalog/plant/name"#).await?;
    ask(&mut client, "3. Source only: the view holds no tools.", r#"collection("feeds")/catalog/tool/name"#).await?;
    ask(&mut client, "4. A join of the files with the table.", JOIN).await?;

    std::fs::write(feeds.join("south.xml"), SOUTH.replace("<price>6.50</price>", "<price>26.50</price>"))?;
    let edit =
        "5. Never stale: south.xml now puts Lavender at 26.50. The first query again, and only that file is read.";
    ask(&mut client, edit, DEAREST).await?;
    Ok(writeln!(io::stdout(), "\nNext, on your own files: xweir serve --source NAME=FOLDER")?)
}

fn heading(title: &str, command: &str) -> io::Result<()> {
    writeln!(io::stdout(), "\n{title}\n  $ {}", command.replace('\n', "\n                 "))
}

async fn ask(client: &mut Client, title: &str, query: &str) -> Outcome {
    heading(title, &format!("xweir query '{query}'"))?;
    let request = tonic::Request::new(v1::QueryRequest { query: query.into(), ..Default::default() });
    let summary = client
        .query(request, |response| Ok(response.items.iter().try_for_each(|item| writeln!(io::stdout(), "  {item}"))?))
        .await?;
    Ok(writeln!(io::stdout(), "  -> {}", summary_line(&summary))?)
}
