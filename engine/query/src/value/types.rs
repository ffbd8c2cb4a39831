//! Sequence types: matching values against them, and converting arguments to them.

use std::fmt;
use std::sync::{Arc, OnceLock};

use foldhash::HashSet;
use xweir_xml::{Kind, NodeTest};

use super::column::LONG;
use super::{Callable, Column, ColumnBuilder, FunctionItem, ItemRef, NodeRef, Sequence, Signature};
use crate::atomic::{Atomic, AtomicType};
use crate::{Error, Result};

#[derive(Clone, Debug, PartialEq)]
pub enum ItemType {
    Any,
    Atomic(AtomicType),
    Node(NodeTest),
    /// `document-node(element(..))`
    DocumentOf(NodeTest),
    NamespaceNode,
    /// `None` stands for the `*` of these three.
    Function(Option<Arc<Signature>>),
    Map(Option<Arc<(AtomicType, SequenceType)>>),
    Array(Option<Arc<SequenceType>>),
    /// A type that no item of xweir has, such as `element(a, xs:integer)`.
    Nothing,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Occurrence {
    Zero,
    One,
    Optional,
    Many,
    AtLeastOne,
}

impl Occurrence {
    pub fn allows(self, count: u32) -> bool {
        match self {
            Occurrence::Zero => count == 0,
            Occurrence::One => count == 1,
            Occurrence::Optional => count <= 1,
            Occurrence::Many => true,
            Occurrence::AtLeastOne => count >= 1,
        }
    }

    /// Whether every count that `other` allows is allowed here.
    pub fn includes(self, other: Occurrence) -> bool {
        (0..=2).all(|count| self.allows(count) || !other.allows(count))
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct SequenceType {
    pub item: ItemType,
    pub occurrence: Occurrence,
}

/// The inner maps and arrays that have matched a type. Since members are shared, one can be met countless times.
type Passed = HashSet<(*const FunctionItem, *const SequenceType)>;

impl ItemType {
    pub fn matches(&self, item: ItemRef) -> bool {
        let passes = |node: NodeRef, test| node.segment.summary().passes(node.segment.path(node.id), test);
        match (self, item) {
            (ItemType::Any, _) => true,
            (ItemType::Atomic(expected), ItemRef::Atomic(atomic)) => atomic.type_of().derives_from(*expected),
            (ItemType::Node(test), ItemRef::Node(node)) if test.kind() == Some(Kind::Attribute) => {
                passes(node, test) && !node.is_namespace()
            }
            (ItemType::Node(test), ItemRef::Node(node)) => passes(node, test),
            (ItemType::NamespaceNode, ItemRef::Node(node)) => node.is_namespace(),
            (_, ItemRef::Function(function)) => self.matches_function(function, &mut Passed::default()),
            (ItemType::DocumentOf(test), ItemRef::Node(node)) if node.kind() == Kind::Document => {
                let mut content = node.children().filter(|child| matches!(child.kind(), Kind::Element | Kind::Text));
                content.next().is_some_and(|root| passes(root, test)) && content.next().is_none()
            }
            _ => false,
        }
    }

    fn matches_function(&self, function: &FunctionItem, passed: &mut Passed) -> bool {
        match (self, &function.callable) {
            (ItemType::Function(None), _) | (ItemType::Map(None), Callable::Map(_)) => true,
            (ItemType::Array(None), Callable::Array(_)) => true,
            (ItemType::Map(Some(of)), Callable::Map(map)) => remembered(&map.checked, of, || {
                map.entries().all(|(key, value)| key.type_of().derives_from(of.0) && of.1.admits(value, passed))
            }),
            (ItemType::Array(Some(of)), Callable::Array(array)) => {
                remembered(&array.checked, of, || array.members().all(|member| of.admits(member, passed)))
            }
            (ItemType::Function(Some(of)), Callable::Map(map)) => {
                function.signature.takes(of)
                    && of.result.occurrence.allows(0)
                    && map.entries().all(|it| of.result.admits(it.1, passed))
            }
            (ItemType::Function(Some(of)), Callable::Array(array)) => {
                function.signature.takes(of) && array.members().all(|member| of.result.admits(member, passed))
            }
            (ItemType::Function(Some(of)), _) => function.signature.is_subtype_of(of),
            _ => false,
        }
    }
}

/// Whether a map or an array has the type: as it is known to, or else as `check` finds.
fn remembered<T: PartialEq>(known: &OnceLock<Arc<T>>, expected: &Arc<T>, check: impl FnOnce() -> bool) -> bool {
    let has_type = known.get() == Some(expected) || check();
    if has_type {
        known.get_or_init(|| expected.clone());
    }
    has_type
}

impl SequenceType {
    pub const ANY: SequenceType = SequenceType { item: ItemType::Any, occurrence: Occurrence::Many };

    fn admits(&self, value: &Sequence, passed: &mut Passed) -> bool {
        let looks_inside =
            matches!(self.item, ItemType::Function(Some(_)) | ItemType::Map(Some(_)) | ItemType::Array(Some(_)));
        let matches = |item: ItemRef| match item {
            // The first mismatch ends the whole test, so what has been seen has passed.
            ItemRef::Function(inner) if looks_inside => {
                !passed.insert((Arc::as_ptr(inner), self)) || self.item.matches_function(inner, passed)
            }
            _ => self.item.matches(item),
        };
        self.occurrence.allows(value.items().len() as u32) && value.items().all(matches)
    }

    pub(super) fn is_type_of(&self, value: &Sequence) -> bool {
        self.admits(value, &mut Passed::default())
    }

    pub fn new(item: ItemType, occurrence: Occurrence) -> SequenceType {
        SequenceType { item, occurrence }
    }

    pub fn matches(&self, column: &Column, row: usize) -> bool {
        self.occurrence.allows(column.run(row).count()) && self.items_match(column, row)
    }

    fn items_match(&self, column: &Column, row: usize) -> bool {
        match &self.item {
            ItemType::Any => true,
            ItemType::Node(test) if column.items().has_only_nodes() && *test == NodeTest::ANY => true,
            expected if column.run(row).count() >= LONG => column.items().all_match(column.run(row), expected),
            expected => column.row(row).all(|item| expected.matches(item)),
        }
    }

    /// Whether all rows match. It is faster than asking for each.
    pub fn all_match(&self, column: &Column) -> bool {
        let has_right_counts = self.occurrence == Occurrence::Many
            || (self.occurrence != Occurrence::Zero && column.has_one_each())
            || distinct_rows(column).all(|row| self.occurrence.allows(column.run(row).count()));
        has_right_counts
            && match &self.item {
                ItemType::Any => true,
                ItemType::Node(test) if column.items().has_only_nodes() && *test == NodeTest::ANY => true,
                ItemType::Atomic(AtomicType::AnyAtomic) if column.items().has_only_atomics(column.rows()) => true,
                _ => distinct_rows(column).all(|row| self.items_match(column, row)),
            }
    }

    /// For each row, whether it matches.
    pub fn matching_rows(&self, column: &Column) -> Vec<bool> {
        match &self.item {
            // A `typeswitch` tests each node for many names.
            ItemType::Node(test) if test.kind() != Some(Kind::Attribute) && self.occurrence == Occurrence::One => {
                let passes = |node: NodeRef| node.segment.summary().passes(node.segment.path(node.id), test);
                let matches =
                    |run: super::Run| run.count() == 1 && column.items().get(run.start).node().is_some_and(passes);
                column.runs().map(matches).collect()
            }
            _ => (0..column.rows()).map(|row| self.matches(column, row)).collect(),
        }
    }

    /// The first row that does not match, as an error that begins with `role`.
    pub fn check(&self, column: &Column, code: &str, role: &dyn fmt::Display) -> Result<()> {
        if self.all_match(column) {
            return Ok(());
        }
        let Some(row) = distinct_rows(column).find(|&row| !self.matches(column, row)) else { return Ok(()) };
        let found = match column.row(row).find(|&item| !self.item.matches(item)) {
            Some(misfit) => misfit.describe(),
            None if column.first(row).is_none() => "empty".into(),
            None => format!("a sequence of {}", column.run(row).count()),
        };
        Err(Error::new(code, format!("{role} must be {self}, but is {found}")))
    }

    /// Applies the function conversion rules: atomizing, casting untyped values and promoting.
    pub fn coerce(&self, mut column: Column, role: &dyn fmt::Display) -> Result<Column> {
        if !matches!(self.item, ItemType::Function(Some(_))) && self.all_match(&column) {
            return Ok(column);
        }
        if let ItemType::Atomic(expected) = self.item
            && !distinct_rows(&column).all(|row| self.items_match(&column, row))
        {
            column = column.atomizable()?;
            let converted = ColumnBuilder::build(distinct_rows(&column).len(), |row, out| {
                column.row(row).try_for_each(|item| convert(item, expected).map(|atomic| out.push_atomic(atomic)))
            })?;
            column = if column.is_constant() { converted.repeat_first(column.rows()) } else { converted };
        }
        if let ItemType::Function(Some(expected)) = &self.item {
            let converted = ColumnBuilder::build(distinct_rows(&column).len(), |row, out| {
                column.row(row).try_for_each(|item| match item.function() {
                    Some(function) => {
                        with_signature(function, expected, role).map(|it| out.push(ItemRef::Function(&it)))
                    }
                    None => out.check_room(1).map(|()| out.push(item)),
                })
            })?;
            column = if column.is_constant() { converted.repeat_first(column.rows()) } else { converted };
        }
        self.check(&column, "XPTY0004", role).map(|()| column)
    }
}

/// Its arguments and its result are converted when it is called.
fn with_signature(
    function: &Arc<FunctionItem>,
    expected: &Signature,
    role: &dyn fmt::Display,
) -> Result<Arc<FunctionItem>> {
    let (own, arity) = (&function.signature, expected.parameters.len());
    if function.arity() != arity {
        let found = function.arity();
        return Err(Error::new("XPTY0004", format!("{role} must take {arity} arguments, but takes {found}")));
    } else if (&own.parameters, &own.result) == (&expected.parameters, &expected.result) {
        return Ok(function.clone());
    }
    let signature = Arc::new(Signature { name: own.name.clone(), ..expected.clone() });
    FunctionItem::new(Callable::Partial { of: function.clone(), given: vec![None; arity] }, signature)
}

fn distinct_rows(column: &Column) -> std::ops::Range<usize> {
    0..if column.is_constant() { column.rows().min(1) } else { column.rows() }
}

fn convert(item: ItemRef, expected: AtomicType) -> Result<Atomic> {
    if let Some(stored) = item.stored_as(expected) {
        return Ok(stored);
    }
    let atomic = item.atomize();
    match (atomic.type_of(), expected) {
        (found, _) if found.derives_from(expected) => Ok(atomic.into_owned()),
        (AtomicType::Untyped, AtomicType::QName | AtomicType::Notation) => {
            Err(Error::new("XPTY0117", format!("an untyped value cannot become an {expected}, which needs namespaces")))
        }
        (AtomicType::Untyped, _) | (AtomicType::AnyUri, AtomicType::String) => {
            atomic.cast(expected).map_err(|error| item.placed_in_document(error))
        }
        (_, AtomicType::Double) if atomic.is_numeric() => atomic.cast(expected),
        (found, AtomicType::Float) if found.derives_from(AtomicType::Decimal) => atomic.cast(expected),
        _ => Ok(atomic.into_owned()),
    }
}

impl fmt::Display for SequenceType {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let node = |test: &NodeTest| {
            format!("{}({})", test.kind().map_or("node", Kind::keyword), test.local().unwrap_or_default())
        };
        let indicator = match self.occurrence {
            Occurrence::Zero => return f.write_str("empty-sequence()"),
            Occurrence::One => "",
            Occurrence::Optional => "?",
            Occurrence::Many => "*",
            Occurrence::AtLeastOne => "+",
        };
        match &self.item {
            ItemType::Any => write!(f, "item(){indicator}"),
            ItemType::Atomic(atomic) => write!(f, "{atomic}{indicator}"),
            ItemType::Node(test) => write!(f, "{}{indicator}", node(test)),
            ItemType::DocumentOf(test) => write!(f, "document-node({}){indicator}", node(test)),
            ItemType::NamespaceNode => write!(f, "namespace-node(){indicator}"),
            ItemType::Function(None) => write!(f, "function(*){indicator}"),
            ItemType::Function(Some(of)) => {
                let parameters: Vec<String> = of.parameters.iter().map(ToString::to_string).collect();
                write!(f, "(function({}) as {}){indicator}", parameters.join(", "), of.result)
            }
            ItemType::Map(None) => write!(f, "map(*){indicator}"),
            ItemType::Map(Some(of)) => write!(f, "map({}, {}){indicator}", of.0, of.1),
            ItemType::Array(None) => write!(f, "array(*){indicator}"),
            ItemType::Array(Some(of)) => write!(f, "array({of}){indicator}"),
            ItemType::Nothing => write!(f, "a node with a schema type"),
        }
    }
}
