//! The syntax of XQuery 3.1.

pub mod ast;
