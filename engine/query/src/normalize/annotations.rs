//! Annotations. Only `%private` changes what a query does, so the rest are only checked.

use super::names::{XQUERY, belongs_to_the_language};
use super::{Normalizer, error};
use crate::Result;
use crate::xquery::ast;

#[derive(Clone, Copy)]
pub(super) enum Annotated {
    Variable,
    Function,
    InlineFunction,
    FunctionType,
}

impl Annotated {
    /// Where there is no name, there is nothing to make public or private.
    fn has_name(self) -> bool {
        matches!(self, Annotated::Variable | Annotated::Function)
    }

    /// For a `%public` or `%private` too many.
    fn error_code(self) -> &'static str {
        match self {
            Annotated::Variable => "XQST0116",
            Annotated::Function => "XQST0106",
            Annotated::InlineFunction => "XQST0125",
            Annotated::FunctionType => "XQST0045",
        }
    }
}

impl Normalizer<'_> {
    pub(super) fn is_private(&self, annotations: &[ast::Annotation], of: Annotated) -> Result<bool> {
        let mut is_private = None;
        for annotation in annotations {
            let (name, span) = (self.name(&annotation.name, XQUERY)?, annotation.name.span);
            if name.uri == XQUERY && ["public", "private"].contains(&name.local.as_str()) {
                if is_private.replace(name.local == "private").is_some() || !of.has_name() {
                    return error(of.error_code(), format!("%{name} cannot stand here"), span);
                }
            } else if belongs_to_the_language(&name.uri) {
                return error("XQST0045", format!("the annotation %{name} needs a namespace of its own"), span);
            }
        }
        Ok(is_private == Some(true))
    }
}
