//! `xweir demo`: a tour on built-in data, through a private server and real adapters.

use std::io::{self, Write};
use std::path::Path;

use xweir_client::{Client, ClientTls, Query, v1};

use crate::Outcome;
use crate::admin::views::size_of_view;
use crate::listen::stop_signal;
use crate::private::{self, Private};
use crate::query::summary_line;

const NORTH: &str = include_str!("north.xml");
const SOUTH: &str = include_str!("south.xml");
const STOCK: &str = include_str!("stock.sql");

const VIEW: &str = r#"collection("feeds")/catalog/plant[price > 10]"#;
const DEAREST: &str = r#"collection("feeds")/catalog/plant[price > 20]/name"#;
const JOIN: &str = r#"for $p in collection("feeds")/catalog/plant[price > 10], $s in doc("db/stock")/stock/row
where $s/sku = $p/@sku and $s/count > 0
return <offer name="{$p/name}" shelf="{$s/shelf}" left="{$s/count}"/>"#;

pub async fn run() -> Outcome {
    let home = private::folder()?;
    let (feeds, database) = (home.path().join("feeds"), home.path().join("stock.db"));
    std::fs::create_dir(&feeds)?;
    std::fs::write(feeds.join("north.xml"), NORTH)?;
    std::fs::write(feeds.join("south.xml"), SOUTH)?;
    rusqlite::Connection::open(&database).and_then(|stock| stock.execute_batch(STOCK)).map_err(io::Error::other)?;
    let sources =
        [("feeds".into(), feeds.display().to_string()), ("db".into(), format!("sqlite:{}", database.display()))];
    let private = Private::start(Private::config(ClientTls::load(None, None)?)?, sources.into()).await?;
    let client = private.client.clone();
    private.serve(stop_signal()?, tour(&client, &feeds)).await
}

async fn tour(client: &Client, feeds: &Path) -> Outcome {
    writeln!(
        io::stdout(),
        "A nursery has two suppliers' XML files in the source `feeds`, and its stock in the SQLite file `db`."
    )?;
    heading("A view keeps the plants that cost more than 10.", &format!("xweir view create dear '{VIEW}'"))?;
    let request = v1::CreateViewRequest { name: "dear".into(), query: VIEW.into(), ..Default::default() };
    writeln!(io::stdout(), "  -> {}", size_of_view(&client.admin().create_view(request).await?.into_inner()))?;

    ask(client, "1. View only: the view contains this query.", DEAREST).await?;
    let remainder = "2. View plus source: the source sends just the plants that the view lacks.";
    ask(client, remainder, r#"collection("feeds")/catalog/plant/name"#).await?;
    ask(client, "3. Source only: the view holds no tools.", r#"collection("feeds")/catalog/tool/name"#).await?;
    ask(client, "4. A join of the files with the table.", JOIN).await?;

    std::fs::write(feeds.join("south.xml"), SOUTH.replace("<price>6.50</price>", "<price>26.50</price>"))?;
    let edit =
        "5. Never stale: south.xml now puts Lavender at 26.50. The first query again, and only that file is read.";
    ask(client, edit, DEAREST).await?;
    Ok(writeln!(io::stdout(), "\nNext, on your own files: xweir serve --source NAME=FOLDER")?)
}

fn heading(title: &str, command: &str) -> io::Result<()> {
    writeln!(io::stdout(), "\n{title}\n  $ {}", command.replace('\n', "\n                 "))
}

async fn ask(client: &Client, title: &str, query: &str) -> Outcome {
    heading(title, &format!("xweir query '{query}'"))?;
    let mut answer = client.query(&Query::xquery(query)).await?;
    answer.items().await?.iter().try_for_each(|item| writeln!(io::stdout(), "  {item}"))?;
    Ok(writeln!(io::stdout(), "  -> {}", summary_line(&answer.summary))?)
}
