mod golden;
mod host;
mod syntax;
