mod golden;
mod host;
mod nesting;
mod syntax;
mod xql;
