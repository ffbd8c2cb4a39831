//! The primaries made of a keyword and braces: computed constructors, maps, arrays, `ordered` and `unordered`.

use super::{Parser, syntax_error};
use crate::Result;
use crate::xquery::ast::{ComputedName, Expr, ExprKind, QName, Qualifier};

impl Parser<'_> {
    /// The rule for the primary at the cursor, if it is one of these.
    pub(super) fn braced_rule(&mut self) -> Option<fn(&mut Self) -> Result<ExprKind>> {
        let keyword = self.peek();
        let rule: fn(&mut Self) -> Result<ExprKind> = match keyword {
            "document" => |parser| parser.keyword_and_content().map(ExprKind::ComputedDocument),
            "text" => |parser| parser.keyword_and_content().map(ExprKind::ComputedText),
            "comment" => |parser| parser.keyword_and_content().map(ExprKind::ComputedComment),
            "array" => |parser| parser.keyword_and_content().map(ExprKind::CurlyArray),
            "ordered" => |parser| parser.keyword_and_content().map(ExprKind::Ordered),
            "unordered" => |parser| parser.keyword_and_content().map(ExprKind::Unordered),
            "map" => Self::map,
            "element" => Self::computed_element,
            "attribute" => Self::computed_attribute,
            "namespace" => Self::computed_namespace,
            "processing-instruction" => Self::computed_processing_instruction,
            _ => return None,
        };
        let mut ahead = self.clone();
        ahead.bump();
        let takes_name = matches!(keyword, "element" | "attribute" | "namespace" | "processing-instruction");
        if takes_name && ahead.at_name() {
            ahead.eqname().ok()?;
        }
        (ahead.peek() == "{").then_some(rule)
    }

    fn keyword_and_content(&mut self) -> Result<Box<Expr>> {
        self.bump();
        self.enclosed().map(Box::new)
    }

    fn map(&mut self) -> Result<ExprKind> {
        self.bump();
        self.list("{", "}", |parser| Ok((parser.expr_single()?, parser.introduced(":")?))).map(ExprKind::Map)
    }

    fn computed_element(&mut self) -> Result<ExprKind> {
        self.bump();
        Ok(ExprKind::ComputedElement { name: self.computed_name(Self::eqname)?, content: self.enclosed()?.into() })
    }

    fn computed_attribute(&mut self) -> Result<ExprKind> {
        self.bump();
        Ok(ExprKind::ComputedAttribute { name: self.computed_name(Self::eqname)?, content: self.enclosed()?.into() })
    }

    fn computed_namespace(&mut self) -> Result<ExprKind> {
        self.bump();
        // Unlike the other computed names, a prefix may be `{}`.
        let prefix = if self.at_name() {
            ComputedName::Fixed(self.unqualified_name()?)
        } else {
            ComputedName::Computed(self.enclosed()?.into())
        };
        Ok(ExprKind::ComputedNamespace { prefix, uri: self.enclosed()?.into() })
    }

    fn computed_processing_instruction(&mut self) -> Result<ExprKind> {
        self.bump();
        let target = self.computed_name(Self::unqualified_name)?;
        Ok(ExprKind::ComputedProcessingInstruction { target, content: self.enclosed()?.into() })
    }

    fn computed_name(&mut self, fixed: fn(&mut Self) -> Result<QName>) -> Result<ComputedName> {
        if self.at_name() {
            fixed(self).map(ComputedName::Fixed)
        } else {
            Ok(ComputedName::Computed(self.between("{", "}")?.into()))
        }
    }

    fn unqualified_name(&mut self) -> Result<QName> {
        let name = self.eqname()?;
        match name.qualifier {
            Qualifier::None => Ok(name),
            _ => Err(syntax_error("this name can have no prefix or URI", name.span)),
        }
    }
}
