//! Errors of SQL have a SQLSTATE as their code. Those of the mediator keep theirs, and pass through DataFusion whole.

pub mod state;

use datafusion::arrow::error::ArrowError;
use datafusion::common::{SchemaError, Span as NamedSpan};
use datafusion::error::DataFusionError;
use xweir_query::{Error, ErrorKind, Span, nearest};

/// The SQLSTATE of any error.
pub fn sqlstate(error: &Error) -> &str {
    match error.kind() {
        ErrorKind::Query => sqlstate_of_code(error.code()),
        ErrorKind::Cancelled | ErrorKind::Timeout => "57014",
        ErrorKind::Source | ErrorKind::Cluster => "58000",
        ErrorKind::Unauthenticated => "28P01",
        ErrorKind::Denied => "42501",
        ErrorKind::OverLimit => "53400",
        ErrorKind::Changed => "40001",
        ErrorKind::NotCached => "55000",
        ErrorKind::StoreFull => "53100",
        ErrorKind::Contract | ErrorKind::Declined | ErrorKind::Store | ErrorKind::Internal => "XX000",
        ErrorKind::UnknownName => state::NO_TABLE,
        ErrorKind::NameTaken => "42P07",
        ErrorKind::InUse => "2BP01",
        ErrorKind::BadDefinition => "42P17",
    }
}

fn sqlstate_of_code(code: &str) -> &str {
    match code {
        own if own.len() == 5 && own.as_bytes()[0].is_ascii_digit() => own,
        Error::LIMIT => "53200",
        Error::UNSUPPORTED => state::UNSUPPORTED,
        "FODC0006" => "2200M",
        xquery if xquery.get(2..4) == Some("ST") => state::SYNTAX,
        _ => state::BAD_DATA,
    }
}

pub fn read_only(what: &str) -> Error {
    Error::new(state::READ_ONLY, format!("{what} is refused: xweir is read-only, and never changes a source or a file"))
}

pub fn external(error: Error) -> DataFusionError {
    DataFusionError::External(Box::new(error))
}

/// Where DataFusion says that the error lies.
pub fn place(error: &DataFusionError) -> Option<NamedSpan> {
    error.iter().find_map(|error| error.diagnostic()?.span)
}

/// `span` is the error's [`place`] in the statement's text.
pub fn from_datafusion(error: &DataFusionError, span: Option<Span>) -> Error {
    let converted = match error.iter().next().unwrap_or(error).find_root() {
        DataFusionError::External(inner) => {
            inner.downcast_ref().cloned().unwrap_or_else(|| Error::new(state::BAD_DATA, inner.to_string()))
        }
        DataFusionError::ArrowError(inner, _) => from_arrow(inner),
        DataFusionError::SchemaError(inner, _) => match &**inner {
            SchemaError::FieldNotFound { field, valid_fields } => {
                let hint = nearest(&field.name, valid_fields.iter().map(|known| &known.name));
                Error::new(state::NO_COLUMN, format!("there is no column `{}`{hint}", field.flat_name()))
            }
            SchemaError::AmbiguousReference { field } => Error::new(
                state::AMBIGUOUS_COLUMN,
                format!("the column `{}` is ambiguous; put its table before it", field.flat_name()),
            ),
            other => Error::new(state::DUPLICATE_COLUMN, other.to_string()),
        },
        DataFusionError::SQL(inner, _) => Error::new(state::SYNTAX, inner.to_string()),
        DataFusionError::NotImplemented(message) => Error::new(state::UNSUPPORTED, first_lines(message)),
        DataFusionError::ResourcesExhausted(message) => Error::new(Error::LIMIT, message),
        DataFusionError::Plan(message) if message.starts_with("Invalid function") => {
            Error::new(state::NO_FUNCTION, first_lines(message))
        }
        DataFusionError::Plan(message) | DataFusionError::Internal(message) => {
            Error::new(state::BAD_QUERY, first_lines(message))
        }
        other => Error::new(state::BAD_DATA, first_lines(&other.message())),
    };
    span.into_iter().fold(converted, Error::at)
}

/// Some messages go on with a whole syntax tree.
fn first_lines(message: &str) -> String {
    let message = message.lines().take(2).collect::<Vec<_>>().join(" ");
    message[..message.floor_char_boundary(400)].into()
}

pub fn from_arrow(error: &ArrowError) -> Error {
    match error {
        ArrowError::DivideByZero => Error::new(state::DIVISION_BY_ZERO, "division by zero"),
        ArrowError::ArithmeticOverflow(message) => Error::new(state::OUT_OF_RANGE, message),
        ArrowError::CastError(message) | ArrowError::ParseError(message) => Error::new(state::BAD_TEXT, message),
        other => Error::new(state::BAD_DATA, other.to_string()),
    }
}

/// For an error in `text`, which is a string of the statement. Its place goes into its message, since it would mean
/// nothing in the SQL.
pub fn with_caret(error: &Error, what: &str, text: &str) -> Error {
    Error::new(error.code(), format!("in the {what}{}", &error.render(text)[error.code().len()..]))
}

/// A value in a message: quoted, on one line, and cut short.
pub fn shown(value: &str) -> String {
    match value.char_indices().nth(100) {
        Some((cut, _)) => format!("{:?}...", &value[..cut]),
        None => format!("{value:?}"),
    }
}
