use xweir_client::{Client, Query};

#[tokio::main]
async fn main() -> xweir_client::Result<()> {
    let address = std::env::args().nth(1).unwrap_or("127.0.0.1:7340".into());
    let client = Client::connect(&address).await?;
    let query = Query::xquery(r#"collection("shop")//book[price > number($least)]/title"#).bind("least", 20);
    let mut answer = client.query(&query).await?;
    while let Some(item) = answer.next_item().await? {
        println!("{item}");
    }
    println!("{}", answer.summary.mode().label());
    Ok(())
}
