//! A folder and a table of items, the views on them, and the answers that they should give.

use fastrand::Rng;
use xweir_query::Query;

use crate::harness::Home;
use crate::property::Documents;

pub const SOURCES: [(&str, &str); 2] = [("shop", "shop"), ("db", "sqlite:stock.db")];
pub const FILES: &str = "collection('shop')/item/row";
pub const ROWS: &str = "doc('db/item')/item/row";
/// The virtual view `shelves`, which is always there.
pub const SHELVES: &str = "<shelves>{
    for $s in doc('db/shelf')/shelf/row
    return <shelf id='{$s/id}'>{ for $i in doc('db/item')/item/row where $i/shelf = $s/id return $i/price }</shelf>
}</shelves>";
pub const SHAPES: usize = 7;

const ITEMS: usize = 3000;
const ITEMS_PER_FILE: usize = 300;

#[derive(Clone, Debug, PartialEq)]
pub struct Definition {
    pub query: String,
    pub is_virtual: bool,
}

impl Definition {
    /// The items of every shape are elements, so they can be had by the view's name.
    pub fn draw(shape: usize, rng: &mut Rng) -> Definition {
        let (price, rows) = (rng.u32(..50), [FILES, ROWS][shape % 2]);
        let query = match shape {
            0 | 1 => format!("{rows}[price > {price}]"),
            2 | 3 => format!("for $i in {rows} return <offer id='{{$i/id}}'>{{$i/price + {price}}}</offer>"),
            4 => format!("doc('shelves')/shelves/shelf[@id != '{}']", price % 4),
            5 => format!("<total>{{sum({FILES}/price) + sum({ROWS}/price) + {price}}}</total>"),
            _ => format!("<cheap>{{for $i in {ROWS} where $i/price < {price} return $i/id}}</cheap>"),
        };
        Definition { query, is_virtual: shape == SHAPES - 1 }
    }
}

/// The files and the table hold the same items.
pub struct Data<'a> {
    home: &'a Home,
    prices: Vec<u32>,
    documents: Documents,
}

impl<'a> Data<'a> {
    pub fn new(home: &'a Home) -> Data<'a> {
        let prices: Vec<_> = (0..ITEMS as u32).map(|id| id % 100).collect();
        let rows: Vec<_> =
            prices.iter().enumerate().map(|(id, price)| format!("({id}, {}, {price})", id % 4)).collect();
        let tables = "create table shelf (id integer primary key); insert into shelf values (0), (1), (2), (3);
                      create table item (id integer primary key, shelf integer, price integer)";
        home.sql("stock.db", &format!("{tables}; insert into item values {}", rows.join(", ")));
        let mut data = Data { home, prices, documents: Documents::default() };
        let shelves: String = (0..4).map(|id| format!("<row><id>{id}</id></row>")).collect();
        data.documents.set("db/shelf", &format!("<shelf>{shelves}</shelf>"));
        (0..ITEMS / ITEMS_PER_FILE).for_each(|file| data.write_file(file));
        data
    }

    fn xml(&self, ids: std::ops::Range<usize>) -> String {
        let row = |id| format!("<row><id>{id}</id><shelf>{}</shelf><price>{}</price></row>", id % 4, self.prices[id]);
        format!("<item>{}</item>", ids.map(row).collect::<String>())
    }

    fn write_file(&mut self, file: usize) {
        let (name, xml) = (format!("shop/{file}.xml"), self.xml(file * ITEMS_PER_FILE..(file + 1) * ITEMS_PER_FILE));
        self.home.write(&name, &xml);
        self.documents.set(&name, &xml);
    }

    /// Changes a few prices, far apart, so that a refresh has more than one piece to replace.
    pub fn edit(&mut self, rng: &mut Rng) {
        for _ in 0..rng.u32(1..4) {
            let (id, price) = (rng.usize(..ITEMS), rng.u32(..100));
            self.prices[id] = price;
            self.write_file(id / ITEMS_PER_FILE);
            self.home.sql("stock.db", &format!("update item set price = {price} where id = {id}"));
        }
    }

    /// The reference's answers, with no view and no adapter.
    pub fn oracle(&mut self) -> impl Fn(&str) -> Vec<String> {
        self.documents.set("db/item", &self.xml(0..ITEMS));
        |query| {
            let query = query.replace("doc('shelves')", &format!("document {{ {SHELVES} }}"));
            self.documents.answer(&Query::new(&query)).unwrap()
        }
    }
}
