//! Direct and computed constructors.

use std::sync::Arc;

use xweir_xml::{Kind, Name, XML_NAMESPACE, XMLNS_NAMESPACE, chars};

use super::types::checked;
use super::{Normalizer, error};
use crate::atomic::{Atomic, AtomicType};
use crate::plan::{CheckMode, Expr, Namespaces, Op};
use crate::value::{ItemType, Occurrence, SequenceType};
use crate::xquery::ast::{self, ComputedName, Content, ExprKind as Is, Qualifier, TemplatePart};
use crate::{Result, Span};

fn name_literal(name: Name, span: Span) -> Expr {
    Expr::literal(Atomic::QName(Arc::new(name)), span)
}

fn node(kind: Kind, args: impl Into<Vec<Expr>>, span: Span) -> Expr {
    Expr::new(Op::Construct(kind, Vec::new()), args, span)
}

/// The prefix that an `xmlns` attribute binds.
fn declared_prefix(attribute: &ast::DirectAttribute) -> Option<&str> {
    match &attribute.name.qualifier {
        Qualifier::None if attribute.name.local == "xmlns" => Some(""),
        Qualifier::Prefix(prefix) if prefix == "xmlns" => Some(&attribute.name.local),
        _ => None,
    }
}

fn declarations(element: &ast::DirectElement) -> Result<Namespaces> {
    let mut declared = Namespaces::new();
    for (attribute, prefix) in element.attributes.iter().filter_map(|found| Some((found, declared_prefix(found)?))) {
        let span = attribute.name.span;
        let uri = match attribute.value.as_slice() {
            [] => String::new(),
            [TemplatePart::Text(uri)] => chars::collapse(uri),
            _ => return error("XQST0022", "a namespace declaration must be plain text", span),
        };
        if prefix == "xmlns" || uri == XMLNS_NAMESPACE || (prefix == "xml") != (uri == XML_NAMESPACE) {
            return error("XQST0070", "the prefixes xml and xmlns and their namespaces are reserved", span);
        } else if uri.is_empty() && !prefix.is_empty() {
            return error("XQST0085", "a prefix cannot be undeclared", span);
        } else if declared.iter().any(|(earlier, _)| earlier == prefix) {
            return error("XQST0071", "this prefix is declared twice", span);
        }
        declared.push((prefix.into(), uri.into()));
    }
    Ok(declared)
}

impl Normalizer<'_> {
    pub(super) fn constructor(&mut self, expr: &ast::Expr) -> Result<Expr> {
        let span = expr.span;
        Ok(match &expr.kind {
            Is::DirectElement(element) => self.direct_element(element, span)?,
            Is::DirectComment(content) => node(Kind::Comment, [Expr::string(content, span)], span),
            Is::DirectProcessingInstruction { target, content } => node(
                Kind::ProcessingInstruction,
                [Expr::string(&target.value, span), Expr::string(content, span)],
                span,
            ),
            Is::ComputedDocument(content) => node(Kind::Document, [self.copied(content)?], span),
            Is::ComputedText(content) => node(Kind::Text, [self.expr(content)?], span),
            Is::ComputedComment(content) => node(Kind::Comment, [self.expr(content)?], span),
            Is::ComputedElement { name, content } => {
                node(Kind::Element, [self.computed_name(name, true)?, self.copied(content)?], span)
            }
            Is::ComputedAttribute { name, content } => {
                node(Kind::Attribute, [self.computed_name(name, false)?, self.expr(content)?], span)
            }
            Is::ComputedProcessingInstruction { target, content } => {
                let one_string = SequenceType::new(ItemType::Atomic(AtomicType::String), Occurrence::One);
                let target = match target {
                    ComputedName::Fixed(name) => Expr::string(&name.local, span),
                    ComputedName::Computed(name) => {
                        checked(self.expr(name)?, Some(one_string), CheckMode::Coerce, "the target")
                    }
                };
                node(Kind::ProcessingInstruction, [target, self.expr(content)?], span)
            }
            Is::ComputedNamespace { prefix, uri } => {
                let prefix = match prefix {
                    ComputedName::Fixed(name) => Expr::string(&name.local, span),
                    ComputedName::Computed(prefix) => self.expr(prefix)?,
                };
                Expr::call("xweir:namespace", [prefix, self.expr(uri)?], span)
            }
            _ => return error("XPST0003", "this is no expression", span),
        })
    }

    /// An expression whose nodes are copied into an element or a document.
    fn copied(&mut self, content: &ast::Expr) -> Result<Expr> {
        let (items, span) = (self.expr(content)?, content.span);
        Ok(if self.settings.preserves_namespaces {
            items
        } else {
            Expr::call("xweir:with-used-namespaces", [items], span)
        })
    }

    fn computed_name(&mut self, name: &ComputedName, of_element: bool) -> Result<Expr> {
        match name {
            ComputedName::Fixed(name) if of_element => Ok(name_literal(self.element_name(name)?, name.span)),
            ComputedName::Fixed(name) => Ok(name_literal(self.name(name, "")?, name.span)),
            ComputedName::Computed(name) => {
                let namespaces =
                    self.namespaces.iter().filter(|(prefix, _)| of_element || !prefix.is_empty()).cloned().collect();
                Ok(self.expr(name)?.under(Op::ResolveName { namespaces, code: "XQDY0074" }))
            }
        }
    }

    fn direct_element(&mut self, element: &ast::DirectElement, span: Span) -> Result<Expr> {
        let declared = declarations(element)?;
        self.namespaces.extend(declared.iter().cloned());
        let mut args = vec![name_literal(self.element_name(&element.name)?, element.name.span)];
        let mut seen = Vec::new();
        for attribute in element.attributes.iter().filter(|attribute| declared_prefix(attribute).is_none()) {
            let (name, span) = (self.name(&attribute.name, "")?, attribute.name.span);
            if seen.contains(&name) {
                return error("XQST0040", format!("the attribute `{name}` stands twice"), span);
            }
            seen.push(name.clone());
            let parts = attribute.value.iter().map(|part| match part {
                TemplatePart::Text(value) => Ok(Expr::string(value, span)),
                TemplatePart::Enclosed(value) => self.expr(value),
            });
            let named_parts = std::iter::once(Ok(name_literal(name, span))).chain(parts).collect::<Result<Vec<_>>>()?;
            args.push(node(Kind::Attribute, named_parts, span));
        }
        for content in &element.content {
            match content {
                Content::Text { is_boundary_space: true, .. } if !self.settings.preserves_boundary_space => {}
                Content::Text { text: value, .. } => args.push(Expr::string(value, span)),
                Content::Constructor(inner) => args.push(self.expr(inner)?),
                Content::Enclosed(inner) => args.push(self.copied(inner)?),
            }
        }
        Ok(Expr::new(Op::Construct(Kind::Element, declared), args, span))
    }
}
