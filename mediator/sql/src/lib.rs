//! SQL over XML and over the sources' tables. DataFusion plans and runs it, and every table is a query to the mediator.
//!
//! Take `SELECT id FROM books WHERE price > 25`, where `books` is a view over an `XMLTABLE`.
//!
//! 1. `syntax` splits the text into statements, puts in the parameters, and takes each `XMLTABLE` out.
//! 2. `plan` resolves `books`, and DataFusion hands the columns, filters and limit to the table's provider.
//! 3. `xml` writes them as one FLWOR, which the mediator matches against its views like any other.
//! 4. `run` has the mediator answer all the FLWORs of the statement from one state of each source, and feeds
//!    DataFusion the batches.
//!
//! A [`Session`] takes statements from gRPC or from [`postgres`]. As in the mediator, its calls block, and need a thread
//! with [`xweir_query::STACK_BYTES`] of stack.

mod error;
mod plan;
pub mod postgres;
mod reading;
mod relay;
mod run;
mod session;
mod settings;
mod syntax;
mod system;
mod text_function;
mod types;
mod values;
mod views;
mod xml;

use std::sync::{Arc, LazyLock};

use datafusion::execution::SessionState;
use xweir_core::Mediator;

pub use run::Rows;
pub use session::{Outcome, Session};
pub use settings::Options;
pub use types::Column;
pub use values::write_json_row;
pub use views::check_statement;

/// What all sessions share.
pub struct Engine {
    mediator: Arc<Mediator>,
    /// Making it pages in much of the program, which a server that gets no SQL never needs.
    state: LazyLock<SessionState>,
    descriptions: plan::Descriptions,
}

impl Engine {
    pub fn new(mediator: Arc<Mediator>) -> Arc<Engine> {
        Arc::new(Engine { mediator, state: LazyLock::new(plan::state), descriptions: plan::Descriptions::default() })
    }
}
