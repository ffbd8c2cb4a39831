mod golden;
mod host;
mod syntax;
mod xql;
