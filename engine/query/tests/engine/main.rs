mod golden;
mod host;
mod nesting;
mod plans;
mod syntax;
mod xql;
