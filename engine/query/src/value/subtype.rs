//! Whether one type lies within another (XQuery 3.1, section 2.5.6). It decides which functions match a function test.

use xweir_xml::{Kind, NodeTest};

use super::{ItemType, Occurrence, SequenceType, Signature};
use crate::atomic::AtomicType;

impl SequenceType {
    pub fn is_subtype_of(&self, other: &SequenceType) -> bool {
        match (self.occurrence, &self.item) {
            (Occurrence::One | Occurrence::AtLeastOne, ItemType::Atomic(AtomicType::Error)) => true,
            (Occurrence::Zero, _) | (_, ItemType::Atomic(AtomicType::Error)) => other.occurrence.allows(0),
            _ => other.occurrence.includes(self.occurrence) && self.item.is_subtype_of(&other.item),
        }
    }

    fn or_empty(&self) -> SequenceType {
        let occurrence = match self.occurrence {
            Occurrence::One => Occurrence::Optional,
            Occurrence::AtLeastOne => Occurrence::Many,
            other => other,
        };
        SequenceType::new(self.item.clone(), occurrence)
    }
}

impl Signature {
    pub fn is_subtype_of(&self, other: &Signature) -> bool {
        self.takes(other) && self.result.is_subtype_of(&other.result)
    }

    /// Whether it takes all arguments that `other` does.
    pub(super) fn takes(&self, other: &Signature) -> bool {
        self.parameters.len() == other.parameters.len()
            && other.parameters.iter().zip(&self.parameters).all(|(theirs, own)| theirs.is_subtype_of(own))
    }
}

impl ItemType {
    pub(super) fn is_subtype_of(&self, other: &ItemType) -> bool {
        use ItemType::*;
        let as_function = |key, result| Signature {
            name: None,
            parameters: vec![SequenceType::new(Atomic(key), Occurrence::One)],
            result,
        };
        match (self, other) {
            (_, Any) | (NamespaceNode, NamespaceNode) => true,
            (Function(_) | Map(_) | Array(_), Function(None)) | (Map(_), Map(None)) | (Array(_), Array(None)) => true,
            (Atomic(own), Atomic(other)) => own.derives_from(*other),
            (Node(own), Node(other)) | (DocumentOf(own), DocumentOf(other)) => other.includes(own),
            (DocumentOf(_), Node(other)) => other.includes(&NodeTest::of_kind(Kind::Document)),
            (NamespaceNode | Nothing, Node(other)) => *other == NodeTest::ANY || *self == Nothing,
            (Function(Some(own)), Function(Some(other))) => own.is_subtype_of(other),
            (Map(Some(own)), Map(Some(other))) => own.0.derives_from(other.0) && own.1.is_subtype_of(&other.1),
            (Array(Some(own)), Array(Some(other))) => own.is_subtype_of(other),
            (Map(own), Function(Some(other))) => {
                let result = own.as_ref().map_or(SequenceType::ANY, |own| own.1.or_empty());
                as_function(AtomicType::AnyAtomic, result).is_subtype_of(other)
            }
            (Array(own), Function(Some(other))) => {
                as_function(AtomicType::Integer, own.as_deref().cloned().unwrap_or(SequenceType::ANY))
                    .is_subtype_of(other)
            }
            _ => self == other,
        }
    }
}
