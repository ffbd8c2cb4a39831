//! Standard output and error. A pipe gets exact bytes. A terminal gets colours, and no control character from the data.

pub mod listing;
pub mod progress;
pub mod xml;

use std::borrow::Cow;
use std::io::{self, BufWriter, IsTerminal, Write};

#[derive(Clone, Copy, PartialEq)]
pub enum Style {
    Plain,
    Name,
    Attribute,
    Value,
    Number,
    Faint,
}

/// With the codes that colour it.
pub fn painted(style: Style, text: &str) -> String {
    let code = match style {
        Style::Plain => return text.into(),
        Style::Name => "34",
        Style::Attribute => "36",
        Style::Value => "32",
        Style::Number => "35",
        Style::Faint => "2",
    };
    format!("\x1B[{code}m{text}\x1B[0m")
}

pub fn wants_colour() -> bool {
    std::env::var_os("NO_COLOR").is_none_or(|set| set.is_empty())
        && std::env::var_os("TERM").is_none_or(|it| it != "dumb")
}

/// With each control character but line ends and tabs spelled as JSON would, so that JSON stays JSON.
pub fn harmless(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for (at, c) in text.char_indices() {
        match c.is_control() && !matches!(c, '\n' | '\t') && !text[at..].starts_with("\r\n") {
            true => shown += &format!("\\u{:04x}", c as u32),
            false => shown.push(c),
        }
    }
    shown
}

/// On one line, and with nothing that a terminal would act on.
pub fn printable(text: &str) -> Cow<'_, str> {
    let escaped = |c: char| if c.is_control() { c.escape_default().to_string() } else { c.into() };
    if text.contains(char::is_control) { text.chars().map(escaped).collect::<String>().into() } else { text.into() }
}

pub struct Screen {
    stream: Box<dyn Write>,
    pub is_terminal: bool,
    has_colour: bool,
}

fn screen(is_terminal: bool, stream: impl Write + 'static) -> Screen {
    Screen { stream: Box::new(stream), is_terminal, has_colour: is_terminal && wants_colour() }
}

pub fn out() -> Screen {
    screen(io::stdout().is_terminal(), io::stdout())
}

/// It must be flushed.
pub fn buffered_out() -> Screen {
    screen(io::stdout().is_terminal(), BufWriter::with_capacity(1 << 16, io::stdout()))
}

pub fn err() -> Screen {
    screen(io::stderr().is_terminal(), io::stderr())
}

impl Screen {
    pub fn paint(&mut self, style: Style, text: &str) -> io::Result<()> {
        match self.has_colour && !text.is_empty() {
            true => self.stream.write_all(painted(style, &harmless(text)).as_bytes()),
            false => self.write_all(text.as_bytes()),
        }
    }
}

/// Each write must be whole characters.
impl Write for Screen {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match self.is_terminal {
            true => self.stream.write_all(harmless(&String::from_utf8_lossy(bytes)).as_bytes()),
            false => self.stream.write_all(bytes),
        }
        .map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.stream.flush()
    }
}
