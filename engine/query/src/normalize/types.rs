//! Sequence types, kind tests and casts.

use xweir_xml::{Kind, NodeTest, chars};

use super::names::XS;
use super::{Normalizer, error, unsupported};
use crate::atomic::AtomicType;
use crate::plan::{CheckMode, Expr, Op};
use crate::value::{ItemType, Occurrence, SequenceType};
use crate::xquery::ast::{self, KindTest};
use crate::{Result, Span, nearest};

/// `value`, checked against its declared type if it has one.
pub(super) fn checked(value: Expr, expected: Option<SequenceType>, mode: CheckMode, role: &str) -> Expr {
    match expected {
        Some(expected) => value.under(Op::Check { expected, mode, role: role.into() }),
        None => value,
    }
}

impl Normalizer<'_> {
    pub(super) fn optional_type(&self, written: &Option<ast::SequenceType>) -> Result<Option<SequenceType>> {
        written.as_ref().map(|written| self.sequence_type(written)).transpose()
    }

    pub(super) fn sequence_type(&self, written: &ast::SequenceType) -> Result<SequenceType> {
        let Some((item, occurrence)) = &written.items else {
            return Ok(SequenceType::new(ItemType::Any, Occurrence::Zero));
        };
        let occurrence = match occurrence {
            ast::Occurrence::One => Occurrence::One,
            ast::Occurrence::ZeroOrOne => Occurrence::Optional,
            ast::Occurrence::ZeroOrMore => Occurrence::Many,
            ast::Occurrence::OneOrMore => Occurrence::AtLeastOne,
        };
        Ok(SequenceType::new(self.item_type(item, written.span)?, occurrence))
    }

    pub(super) fn item_type(&self, written: &ast::ItemType, span: Span) -> Result<ItemType> {
        match written {
            ast::ItemType::Item => Ok(ItemType::Any),
            ast::ItemType::Atomic(name) => self.atomic_type(name, "XPST0051").map(ItemType::Atomic),
            ast::ItemType::Node(test) => self.kind_test(test),
            ast::ItemType::Function { .. } => unsupported("a function type", span),
            ast::ItemType::Map(_) => unsupported("a map type", span),
            ast::ItemType::Array(_) => unsupported("an array type", span),
        }
    }

    fn atomic_type(&self, written: &ast::QName, code: &str) -> Result<AtomicType> {
        let name = self.element_name(written)?;
        let unknown = || {
            format!(
                "there is no atomic type {name}{}",
                nearest(&name.to_string(), AtomicType::all().map(|of| of.to_string()))
            )
        };
        AtomicType::named(&name.local)
            .filter(|_| name.uri == XS)
            .map_or_else(|| error(code, unknown(), written.span), Ok)
    }

    pub(super) fn kind_test(&self, written: &KindTest) -> Result<ItemType> {
        let of_kind = |kind| Ok(ItemType::Node(NodeTest::of_kind(kind)));
        match written {
            KindTest::Node => Ok(ItemType::Node(NodeTest::ANY)),
            KindTest::Text => of_kind(Kind::Text),
            KindTest::Comment => of_kind(Kind::Comment),
            KindTest::NamespaceNode => Ok(ItemType::Nothing),
            KindTest::Document(None) => of_kind(Kind::Document),
            KindTest::Document(Some(root)) => match self.kind_test(root)? {
                ItemType::Node(root) => Ok(ItemType::DocumentOf(root)),
                other => Ok(other),
            },
            KindTest::ProcessingInstruction(None) => of_kind(Kind::ProcessingInstruction),
            KindTest::ProcessingInstruction(Some(target)) if chars::is_ncname(&target.value) => {
                Ok(ItemType::Node(NodeTest::new(Some(Kind::ProcessingInstruction), None, Some(&target.value))))
            }
            KindTest::ProcessingInstruction(Some(target)) => {
                error("XPTY0004", format!("{:?} is not a name", target.value), target.span)
            }
            KindTest::Element { name, type_name, .. } => {
                let name = name.as_ref().map(|name| self.element_name(name)).transpose()?;
                self.annotated(Kind::Element, name, type_name, &["anyType", "untyped"])
            }
            KindTest::Attribute { name, type_name } => {
                let name = name.as_ref().map(|name| self.name(name, "")).transpose()?;
                self.annotated(
                    Kind::Attribute,
                    name,
                    type_name,
                    &["anyType", "anySimpleType", "anyAtomicType", "untypedAtomic"],
                )
            }
            KindTest::SchemaElement(name) | KindTest::SchemaAttribute(name) => {
                error("XPST0008", format!("no schema declares {}", self.element_name(name)?), name.span)
            }
        }
    }

    /// No node is validated, so a test with a type other than those in `untyped` passes none.
    fn annotated(
        &self,
        kind: Kind,
        name: Option<xweir_xml::Name>,
        of: &Option<ast::QName>,
        untyped: &[&str],
    ) -> Result<ItemType> {
        let test = ItemType::Node(name.map_or(NodeTest::of_kind(kind), |name| NodeTest::named(kind, &name)));
        let Some(written) = of else { return Ok(test) };
        match self.element_name(written)? {
            of if of.uri == XS && untyped.contains(&of.local.as_str()) => Ok(test),
            of if of.uri == XS && ["untyped", "anySimpleType"].contains(&of.local.as_str()) => Ok(ItemType::Nothing),
            _ => self.atomic_type(written, "XPST0008").map(|_| ItemType::Nothing),
        }
    }

    pub(super) fn cast_target(&self, target: &ast::SingleType) -> Result<AtomicType> {
        let name = self.element_name(&target.name)?;
        if name.uri == XS && ["anyAtomicType", "anySimpleType", "NOTATION"].contains(&name.local.as_str()) {
            return error("XPST0080", format!("nothing can be cast to {name}"), target.name.span);
        }
        self.atomic_type(&target.name, "XQST0052")
    }

    pub(super) fn cast(&self, value: Expr, to: AtomicType, span: Span) -> Expr {
        let by_prefix = || Op::ResolveName { namespaces: self.namespaces.clone(), code: "FORG0001" };
        Expr::new(if to == AtomicType::QName { by_prefix() } else { Op::Cast(to) }, [value], span)
    }
}
