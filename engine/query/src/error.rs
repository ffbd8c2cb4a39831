//! Errors with a W3C code and a place in the query.

use std::fmt;
use std::sync::Arc;

use smol_str::SmolStr;
use unicode_width::UnicodeWidthStr;
use xweir_xml::Name;

use crate::ErrorKind;
use crate::value::Sequence;

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A range of bytes in the query's text.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Span {
    pub start: u32,
    pub end: u32,
    /// For code that has been inlined, one more than the number of that call among the plan's. Otherwise 0.
    pub inlined_call: u32,
}

/// A call of a declared function that has led to an error.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Call {
    pub function: SmolStr,
    pub site: Span,
    /// The module and the line, if the call stands in a library. It is set once the error leaves its plan.
    pub in_module: Option<String>,
}

impl Span {
    pub fn new(start: usize, end: usize) -> Span {
        Span { start: start as u32, end: end as u32, inlined_call: 0 }
    }

    /// From the start of this span to the end of `last`.
    pub fn to(self, last: Span) -> Span {
        Span { end: last.end, ..self }
    }
}

/// Boxed, so that a `Result` stays small on the hot paths.
#[derive(Clone, Debug, PartialEq)]
pub struct Error(Box<Details>);

#[derive(Clone, Debug, PartialEq)]
struct Details {
    code: SmolStr,
    message: String,
    span: Option<Span>,
    is_out_of_memory: bool,
    is_bad_file: bool,
    /// It arose outside the `try` that it passes through, as in a variable of the prolog.
    is_final: bool,
    raised: Option<Arc<Raised>>,
    /// The innermost first.
    calls: Vec<Call>,
    /// What `fn:trace` had reported before the error.
    traces: Vec<String>,
}

/// What a query has given to `fn:error`.
#[derive(Debug)]
struct Raised(Name, Sequence);

impl PartialEq for Raised {
    fn eq(&self, other: &Raised) -> bool {
        self.0 == other.0
    }
}

impl Error {
    /// That of the W3C's codes.
    pub const NAMESPACE: &str = "http://www.w3.org/2005/xqt-errors";
    /// The code of a feature that xweir parses but does not run.
    pub const UNSUPPORTED: &str = "XWNS0001";
    /// The W3C's code for an implementation's limit.
    pub const LIMIT: &str = "XPDY0130";

    /// `code` is an [`ErrorKind`], or the code of a fault in the query.
    pub fn new(code: impl AsRef<str>, message: impl Into<String>) -> Error {
        Error(Box::new(Details {
            code: code.as_ref().into(),
            message: message.into(),
            span: None,
            is_out_of_memory: false,
            is_bad_file: false,
            is_final: false,
            raised: None,
            calls: Vec::new(),
            traces: Vec::new(),
        }))
    }

    /// Only the W3C's codes are bare, so a query's own code is never taken for one of them, nor for one of xweir's.
    pub(crate) fn raised(name: Name, message: &str, value: Sequence) -> Error {
        let code = match &name {
            Name { uri, local, .. } if uri == Error::NAMESPACE && !local.starts_with("XW") => local.to_string(),
            Name { prefix, uri, local, .. } if prefix.is_empty() => format!("Q{{{uri}}}{local}"),
            _ => name.to_string(),
        };
        let mut error = Error::new(&code, message);
        error.0.raised = Some(Arc::new(Raised(name, value)));
        error
    }

    pub(crate) fn beyond_catching(mut self) -> Error {
        self.0.is_final = true;
        self
    }

    /// The name and the value that a `catch` sees. It sees no limit, and no trouble of the server or a source.
    pub(crate) fn to_catch(&self) -> Option<(Name, Sequence)> {
        match self.0.raised.as_deref() {
            _ if self.0.is_final => None,
            Some(Raised(name, value)) => Some((name.clone(), value.clone())),
            None if self.code().starts_with("XW") || self.code() == Error::LIMIT => None,
            None => Some((Name::new("err", self.code(), Error::NAMESPACE), Sequence::default())),
        }
    }

    /// Of all limits, the one that is the server's choice rather than the query's fault.
    pub fn out_of_memory(message: String) -> Error {
        Error(Box::new(Details { is_out_of_memory: true, ..*Error::new(Error::LIMIT, message).0 }))
    }

    /// Marks it as the fault of a file that cannot be read as XML, whatever the query.
    pub fn of_bad_file(mut self) -> Error {
        self.0.is_bad_file = true;
        self
    }

    pub fn is_bad_file(&self) -> bool {
        self.0.is_bad_file
    }

    /// Ends the work from a place that cannot return an error, such as the reading of a node's value.
    pub fn throw(self) -> ! {
        std::panic::resume_unwind(Box::new(self))
    }

    /// Runs `work`, and makes an error that it [throws](Error::throw) its outcome.
    pub fn catch<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
        std::panic::catch_unwind(std::panic::AssertUnwindSafe(work)).unwrap_or_else(|payload| {
            match payload.downcast() {
                Ok(error) => Err(*error),
                Err(panic) => std::panic::resume_unwind(panic),
            }
        })
    }

    pub fn is_out_of_memory(&self) -> bool {
        self.0.is_out_of_memory
    }

    pub fn unsupported(feature: impl fmt::Display) -> Error {
        Error::new(Error::UNSUPPORTED, format!("{feature} is not supported"))
    }

    /// Places the error, unless an inner expression has done so.
    pub fn at(mut self, span: Span) -> Error {
        self.0.span.get_or_insert(span);
        self
    }

    /// Notes that the error has left this call. A recursion is noted once.
    pub(crate) fn leaving(mut self, function: &str, site: Span) -> Error {
        const MOST_CALLS: usize = 20;
        if self.0.calls.len() < MOST_CALLS && self.0.calls.iter().all(|known| known.site != site) {
            self.0.calls.push(Call { function: function.into(), site, in_module: None });
        }
        self
    }

    pub(crate) fn calls(&self) -> &[Call] {
        &self.0.calls
    }

    pub(crate) fn with_calls(mut self, calls: Vec<Call>) -> Error {
        self.0.calls = calls;
        self
    }

    pub fn with_traces(mut self, traces: Vec<String>) -> Error {
        self.0.traces = traces;
        self
    }

    /// The same error, with no place and with `context` before its message.
    pub fn within(&self, context: impl fmt::Display) -> Error {
        let message = format!("{context}: {}", self.message());
        Error(Box::new(Details { message, span: None, calls: Vec::new(), ..Details::clone(&self.0) }))
    }

    pub fn code(&self) -> &str {
        &self.0.code
    }

    pub fn kind(&self) -> ErrorKind {
        ErrorKind::of_code(self.code())
    }

    pub fn message(&self) -> &str {
        &self.0.message
    }

    pub fn span(&self) -> Option<Span> {
        self.0.span
    }

    /// The error with its line and column in `query`, a caret under the place, and the calls that led there.
    pub fn render(&self, query: &str) -> String {
        let mut text = self.render_place(query);
        for Call { function, site, in_module } in &self.0.calls {
            let place = in_module.clone().unwrap_or_else(|| {
                let before = &query[..query.floor_char_boundary(site.start as usize)];
                let column = before.chars().rev().take_while(|&c| c != '\n').count() + 1;
                format!("at line {}, column {column}", before.matches('\n').count() + 1)
            });
            text += &format!("\n  in {function}, called {place}");
        }
        self.0.traces.iter().for_each(|trace| text += &format!("\ntrace: {}", trace.replace(char::is_control, " ")));
        text
    }

    fn render_place(&self, query: &str) -> String {
        const SHOWN_AROUND: usize = 60;
        let Some(span) = self.0.span else { return self.to_string() };
        let start = query.floor_char_boundary(span.start as usize);
        let line_start = query[..start].rfind('\n').map_or(0, |at| at + 1);
        let line = query[..start].matches('\n').count() + 1;
        let before: Vec<char> = query[line_start..start].chars().collect();
        let hidden = before.len().saturating_sub(SHOWN_AROUND);
        let visible = |c: char| if c.is_control() { ' ' } else { c };
        let mut lead = String::from(if hidden > 0 { "..." } else { "" });
        lead.extend(before[hidden..].iter().copied().map(visible));
        let rest: String =
            query[start..].lines().next().unwrap_or("").chars().take(SHOWN_AROUND).map(visible).collect();
        let marked = &rest[..rest.floor_char_boundary(span.end.saturating_sub(span.start) as usize)];
        format!(
            "{} at line {line}, column {}: {}\n  {lead}{rest}\n  {}{}",
            self.0.code,
            before.len() + 1,
            self.0.message,
            " ".repeat(lead.width()),
            "^".repeat(marked.width().max(1)),
        )
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}: {}", self.0.code, self.0.message)
    }
}

impl std::error::Error for Error {}

impl From<xweir_xml::TooLarge> for Error {
    fn from(error: xweir_xml::TooLarge) -> Error {
        Error::new(Error::LIMIT, error.to_string())
    }
}
