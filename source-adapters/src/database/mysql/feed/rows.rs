//! The binlog's table maps and row events. Values are only told apart, not decoded. `None` is whatever cannot be read.

use std::io::Read;

use flate2::read::ZlibDecoder;

/// In lower case, since a server may fold names. Mistaking one table for another only adds changes.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Name(String, String);

impl Name {
    pub fn new(schema: &str, table: &str) -> Name {
        Name(schema.to_lowercase(), table.to_lowercase())
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Action {
    Insert,
    Update,
    Delete,
}

impl Action {
    pub fn images_per_row(self) -> usize {
        if self == Action::Update { 2 } else { 1 }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cell<'a> {
    /// Left out of the image.
    Absent,
    Null,
    Integer(&'a [u8]),
    Text(&'a [u8]),
    Other(&'a [u8]),
}

/// How a column's values lie in a row, with a number of bytes.
#[derive(Clone, Copy)]
enum Layout {
    Integer(usize),
    Fixed(usize),
    /// After a length of this size.
    Counted(usize),
}

pub struct TableMap {
    pub name: Name,
    layouts: Option<Vec<Layout>>,
}

pub struct Rows<'a> {
    pub table: &'a TableMap,
    pub action: Action,
    /// From the number of columns on.
    pub body: &'a [u8],
}

pub fn number(bytes: &mut &[u8], size: usize) -> Option<u64> {
    Some(bytes.split_off(..size)?.iter().rev().fold(0, |number, &byte| number << 8 | u64::from(byte)))
}

pub fn length(bytes: &mut &[u8], size: usize) -> Option<usize> {
    number(bytes, size)?.try_into().ok()
}

fn packed(bytes: &mut &[u8]) -> Option<usize> {
    match length(bytes, 1)? {
        small @ ..=250 => Some(small),
        252 => length(bytes, 2),
        253 => length(bytes, 3),
        _ => None,
    }
}

/// What the digits on one side of a decimal's point take.
pub fn decimal_bytes(digits: usize) -> usize {
    digits / 9 * 4 + (digits % 9).div_ceil(2)
}

fn layout(kind: u8, details: &mut &[u8]) -> Option<Layout> {
    let text = |longest: usize| Layout::Counted(if longest > 255 { 2 } else { 1 });
    let mut detail = || length(details, 1);
    Some(match kind {
        1 => Layout::Integer(1),
        2 => Layout::Integer(2),
        9 => Layout::Integer(3),
        3 => Layout::Integer(4),
        8 => Layout::Integer(8),
        // FLOAT and DOUBLE
        4 | 5 => Layout::Fixed(detail()?),
        // DATE, and then YEAR
        10 | 14 => Layout::Fixed(3),
        13 => Layout::Fixed(1),
        // VARCHAR
        15 => text(detail()? | detail()? << 8),
        // BIT
        16 => Layout::Fixed(detail()?.div_ceil(8) + detail()?),
        // TIMESTAMP, DATETIME and TIME. Their old formats do not give the size of a fraction.
        17 => Layout::Fixed(4 + detail()?.div_ceil(2)),
        18 => Layout::Fixed(5 + detail()?.div_ceil(2)),
        19 => Layout::Fixed(3 + detail()?.div_ceil(2)),
        // DECIMAL
        246 => {
            let (precision, scale) = (detail()?, detail()?);
            Layout::Fixed(decimal_bytes(precision.checked_sub(scale)?) + decimal_bytes(scale))
        }
        // VECTOR, JSON, BLOB or TEXT, and GEOMETRY
        242 | 245 | 252 | 255 => Layout::Counted(detail()?),
        254 => match (detail()?, detail()?) {
            // ENUM and SET
            (247 | 248, size) => Layout::Fixed(size),
            // CHAR keeps two more bits of its length, inverted, in its type.
            (kind, low) => text(low | (!kind & 0x30) << 4),
        },
        _ => return None,
    })
}

impl TableMap {
    /// From the schema's name on.
    pub fn read(mut body: &[u8]) -> Option<TableMap> {
        let mut name = || {
            let size = length(&mut body, 1)?;
            std::str::from_utf8(&body.split_off(..=size)?[..size]).ok()
        };
        let name = Name::new(name()?, name()?);
        let width = packed(&mut body)?;
        let (kinds, size) = (body.split_off(..width)?, packed(&mut body)?);
        let mut details = body.split_off(..size)?;
        let layouts: Option<Vec<_>> = kinds.iter().map(|&kind| layout(kind, &mut details)).collect();
        Some(TableMap { name, layouts: layouts.filter(|_| details.is_empty()) })
    }
}

impl Rows<'_> {
    /// Each row, if the table has this many columns. An update has the old row and then the new.
    pub fn images(&self, width: usize) -> Option<Vec<Vec<Cell<'_>>>> {
        let (layouts, mut body) = (self.table.layouts.as_ref()?, self.body);
        if layouts.len() != width || packed(&mut body)? != width {
            return None;
        }
        let sides = self.action.images_per_row();
        let present: Vec<&[u8]> = (0..sides).map(|_| body.split_off(..width.div_ceil(8))).collect::<Option<_>>()?;
        let mut images = Vec::new();
        while !body.is_empty() {
            let left = body.len();
            for present in &present {
                images.push(image(&mut body, layouts, present)?);
            }
            if body.len() == left {
                return None;
            }
        }
        // A row of defaults alone takes no bytes in a minimal image.
        (!images.is_empty()).then_some(images)
    }
}

/// The body of one of MariaDB's compressed row events, as it would be without compression.
pub fn decompress(body: &[u8], action: Action) -> Option<Vec<u8>> {
    let mut rest = body;
    let bitmaps = packed(&mut rest)?.div_ceil(8) * action.images_per_row();
    rest.split_off(..bitmaps)?;
    let mut plain = body[..body.len() - rest.len()].to_vec();
    // The low bits of this byte count the bytes after it that give the plain length.
    let length_bytes = length(&mut rest, 1)? & 7;
    let plain_length = rest.split_off(..length_bytes)?.iter().fold(0, |sum, &byte| sum << 8 | u64::from(byte));
    let read = ZlibDecoder::new(rest).take(plain_length).read_to_end(&mut plain).ok()?;
    (read as u64 == plain_length).then_some(plain)
}

fn image<'a>(body: &mut &'a [u8], layouts: &[Layout], present: &[u8]) -> Option<Vec<Cell<'a>>> {
    let is_set = |bits: &[u8], at: usize| bits[at / 8] >> (at % 8) & 1 == 1;
    let columns = (0..layouts.len()).filter(|&column| is_set(present, column));
    let nulls = body.split_off(..columns.clone().count().div_ceil(8))?;
    let mut cells = vec![Cell::Absent; layouts.len()];
    for (at, column) in columns.enumerate() {
        cells[column] = match layouts[column] {
            _ if is_set(nulls, at) => Cell::Null,
            Layout::Integer(size) => Cell::Integer(body.split_off(..size)?),
            Layout::Fixed(size) => Cell::Other(body.split_off(..size)?),
            Layout::Counted(size) => Cell::Text(length(body, size).and_then(|size| body.split_off(..size))?),
        };
    }
    Some(cells)
}
