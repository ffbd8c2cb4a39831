//! What is known of an expression's value before it runs.

use xweir_xml::{Axis, Kind, NodeTest};
use xxhash_rust::xxh3::xxh3_128;

use super::{Clause, ClauseKind, Expr, Op, Variables};
use crate::atomic::AtomicType;
use crate::value::{ItemType, Occurrence, SequenceType};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    pub kind: ItemKind,
    pub count: Occurrence,
    pub order: Order,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ItemKind {
    Any,
    /// With the hash of its name, if that is known.
    Node(Option<Kind>, Option<u128>),
    Atomic(AtomicType),
}

impl ItemKind {
    fn passing(test: &NodeTest) -> ItemKind {
        let name = test.uri().zip(test.local()).map(|(uri, local)| xxh3_128(format!("{local} {uri}").as_bytes()));
        ItemKind::Node(test.kind(), name)
    }
}

/// Each variant promises all that the ones before it do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Order {
    Unknown,
    /// Nodes in document order, with no duplicates.
    Sorted,
    /// And none lies inside another.
    Disjoint,
}

impl Shape {
    pub const UNKNOWN: Shape = Shape { kind: ItemKind::Any, count: Occurrence::Many, order: Order::Unknown };

    fn new(kind: ItemKind, count: Occurrence, order: Order) -> Shape {
        let lone_node = matches!(kind, ItemKind::Node(..)) && Occurrence::Optional.includes(count);
        Shape { kind, count, order: if lone_node { Order::Disjoint } else { order } }
    }

    fn atomic(of: AtomicType, count: Occurrence) -> Shape {
        Shape::new(ItemKind::Atomic(of), count, Order::Unknown)
    }

    pub fn of_type(declared: &SequenceType) -> Shape {
        let kind = match &declared.item {
            ItemType::Any | ItemType::Nothing | ItemType::Function(_) | ItemType::Map(_) | ItemType::Array(_) => {
                ItemKind::Any
            }
            ItemType::NamespaceNode => ItemKind::Node(None, None),
            ItemType::Atomic(of) => ItemKind::Atomic(*of),
            ItemType::Node(test) => ItemKind::passing(test),
            ItemType::DocumentOf(_) => ItemKind::Node(Some(Kind::Document), None),
        };
        Shape::new(kind, declared.occurrence, Order::Unknown)
    }

    fn counted(self, count: Occurrence) -> Shape {
        Shape::new(self.kind, count, Order::Unknown)
    }

    pub fn is_nodes(self) -> bool {
        matches!(self.kind, ItemKind::Node(..))
    }

    pub fn at_most_one(self) -> bool {
        Occurrence::Optional.includes(self.count)
    }

    pub fn is_atomic(self, of: AtomicType) -> bool {
        matches!(self.kind, ItemKind::Atomic(found) if found.derives_from(of))
    }

    pub fn may_be_numeric(self) -> bool {
        self.is_atomic(AtomicType::Numeric)
            || matches!(self.kind, ItemKind::Any | ItemKind::Atomic(AtomicType::AnyAtomic))
    }

    /// Whether every value of this shape matches `expected`.
    pub fn satisfies(self, expected: &SequenceType) -> bool {
        expected.occurrence.includes(self.count)
            && match (&expected.item, self.kind) {
                (ItemType::Any, _) => true,
                (ItemType::Atomic(of), _) => self.is_atomic(*of),
                (ItemType::Node(test), ItemKind::Node(kind, _)) => {
                    test.includes(&NodeTest::new(kind, None, None))
                        || (test.uri().and(test.local()).is_some() && self.kind == ItemKind::passing(test))
                }
                _ => false,
            }
    }
}

fn common_kind(kinds: impl Iterator<Item = ItemKind>) -> ItemKind {
    let join = |a, b| match (a, b) {
        _ if a == b => a,
        (ItemKind::Node(a, _), ItemKind::Node(b, _)) => ItemKind::Node(a.filter(|_| a == b), None),
        (ItemKind::Atomic(_), ItemKind::Atomic(_)) => ItemKind::Atomic(AtomicType::AnyAtomic),
        _ => ItemKind::Any,
    };
    kinds.reduce(join).unwrap_or(ItemKind::Any)
}

fn optional_if(at_most_one: bool) -> Occurrence {
    if at_most_one { Occurrence::Optional } else { Occurrence::Many }
}

impl Expr {
    /// Whether, as a predicate, it can only name a position. Arithmetic may also give a date or a duration, which fails there.
    fn is_number_or_fails(&self, variables: &Variables) -> bool {
        matches!(self.op, Op::Arithmetic(_) | Op::Negate) || self.shape(variables).is_atomic(AtomicType::Numeric)
    }

    pub fn shape(&self, variables: &Variables) -> Shape {
        let arg = |index: usize| self.args[index].shape(variables);
        let kind_of = |args: &[Expr]| {
            common_kind(args.iter().filter(|arg| !arg.is_empty_literal()).map(|arg| arg.shape(variables).kind))
        };
        match &self.op {
            Op::Literal(literal) | Op::Parameter(literal) => {
                let counts = [Occurrence::Zero, Occurrence::One];
                let count = counts.get(literal.0.count() as usize).copied().unwrap_or(Occurrence::AtLeastOne);
                let kind = common_kind(literal.atomics().map(|atomic| ItemKind::Atomic(atomic.type_of())));
                Shape::new(kind, count, Order::Unknown)
            }
            Op::Variable(var) => variables.shape(*var),
            Op::Global(_) | Op::Totals(_) | Op::CallDeclared(_) | Op::Apply | Op::Fail(_) => Shape::UNKNOWN,
            Op::Closure(..) | Op::Partial(_) | Op::Try(_) => Shape::UNKNOWN.counted(Occurrence::One),
            Op::Sequence => Shape::new(kind_of(&self.args), Occurrence::Many, Order::Unknown),
            Op::If => Shape::new(kind_of(&self.args[1..]), Occurrence::Many, Order::Unknown),
            Op::Range => Shape::atomic(AtomicType::Integer, Occurrence::Many),
            Op::Limit(count) => {
                let input = arg(0);
                Shape::new(input.kind, optional_if(*count <= 1), input.order)
            }
            // An index that is no number is a test, which all the items may pass.
            Op::ItemAt if !self.args[1].is_number_or_fails(variables) => arg(0).counted(Occurrence::Many),
            Op::ItemAt | Op::Last | Op::TextOf => arg(0).counted(Occurrence::Optional),
            Op::Once(_) | Op::Stored { .. } | Op::Narrowed(_) | Op::Supplied(_) | Op::PerValue(_) | Op::Total(_) => {
                arg(0)
            }
            Op::Scan(scan) => {
                let one = !scan.scope.is_collection && scan.pattern.steps.len() == 1;
                let order = if scan.pattern.is_disjoint() { Order::Disjoint } else { Order::Sorted };
                Shape::new(ItemKind::passing(&scan.pattern.target().test), optional_if(one), order)
            }
            Op::Step(axis, test) => {
                let input = arg(0);
                let named_attribute = *axis == Axis::Attribute && test.uri().is_some() && test.local().is_some();
                let one = input.at_most_one() && (named_attribute || matches!(axis, Axis::Parent | Axis::Itself));
                let leaves = test.kind().is_some_and(|kind| !kind.has_children());
                let disjoint = leaves || (input.order == Order::Disjoint && matches!(axis, Axis::Child | Axis::Itself));
                let order = if disjoint { Order::Disjoint } else { Order::Sorted };
                Shape::new(ItemKind::passing(test), optional_if(one), order)
            }
            Op::Root => Shape::new(ItemKind::Node(Some(Kind::Document), None), Occurrence::One, Order::Unknown),
            Op::PathResult => match arg(0) {
                input if input.is_nodes() => Shape::new(input.kind, input.count, input.order.max(Order::Sorted)),
                input => input,
            },
            Op::Combine(_) => {
                let kind = Some(kind_of(&self.args)).filter(|kind| matches!(kind, ItemKind::Node(..)));
                Shape::new(kind.unwrap_or(ItemKind::Node(None, None)), Occurrence::Many, Order::Sorted)
            }
            Op::Flwor(clauses) => match self.as_filter() {
                Some(_) => {
                    let input = clauses[0].args[0].shape(variables);
                    Shape::new(input.kind, optional_if(input.at_most_one()), input.order)
                }
                None if clauses.iter().all(|clause| matches!(clause.kind, ClauseKind::Let(_))) => arg(0),
                None => arg(0).counted(Occurrence::Many),
            },
            Op::And | Op::Or | Op::Not | Op::Exists | Op::Selects | Op::GeneralCompare(_) => {
                Shape::atomic(AtomicType::Boolean, Occurrence::One)
            }
            Op::Castable { .. } | Op::InstanceOf(_) | Op::Decided(_) | Op::Hint => {
                Shape::atomic(AtomicType::Boolean, Occurrence::One)
            }
            Op::ValueCompare(_) | Op::NodeCompare(_) => Shape::atomic(AtomicType::Boolean, Occurrence::Optional),
            Op::Count => Shape::atomic(AtomicType::Integer, Occurrence::One),
            Op::Arithmetic(_) | Op::Negate => {
                let numbers = |arg: &Expr| {
                    let shape = arg.shape(variables);
                    shape.is_nodes() || shape.is_atomic(AtomicType::Numeric) || shape.is_atomic(AtomicType::Untyped)
                };
                let of = if self.args.iter().all(numbers) { AtomicType::Numeric } else { AtomicType::AnyAtomic };
                Shape::atomic(of, Occurrence::Optional)
            }
            Op::Cast(to) => Shape::atomic(*to, Occurrence::Optional),
            Op::ResolveName { .. } => Shape::atomic(AtomicType::QName, Occurrence::Optional),
            Op::Check { expected, .. } => match (arg(0), Shape::of_type(expected)) {
                (input, declared) if input.is_nodes() && declared.is_nodes() => {
                    Shape::new(input.kind, declared.count, input.order)
                }
                (_, declared) => declared,
            },
            Op::Call(function) => match Shape::of_type(&function.result) {
                declared if function.picks_from_first => arg(0).counted(declared.count),
                declared => declared,
            },
            Op::Construct(kind, _) => {
                let count = if *kind == Kind::Text { Occurrence::Optional } else { Occurrence::One };
                Shape::new(ItemKind::Node(Some(*kind), None), count, Order::Unknown)
            }
        }
    }
}

impl Variables {
    /// Records what `clause` tells of the variables that it binds.
    pub fn learn(&mut self, clause: &Clause) {
        let arg = |index: usize| clause.args[index].shape(self);
        let integer = Shape::atomic(AtomicType::Integer, Occurrence::One);
        let shapes = match &clause.kind {
            ClauseKind::For(binding) if binding.allowing_empty => vec![arg(0).counted(Occurrence::Optional), integer],
            ClauseKind::For(_) | ClauseKind::Join(_) => vec![arg(0).counted(Occurrence::One), integer, integer],
            ClauseKind::Let(_) => vec![arg(0)],
            ClauseKind::Count(_) => vec![integer],
            ClauseKind::GroupBy { keys, .. } => (0..clause.args.len())
                .map(|index| match index < keys.len() {
                    true => Shape::atomic(AtomicType::AnyAtomic, Occurrence::Optional),
                    false => arg(index).counted(Occurrence::Many),
                })
                .collect(),
            ClauseKind::Pushed(_) | ClauseKind::Where | ClauseKind::OrderBy(_) | ClauseKind::Top(_) => Vec::new(),
        };
        for (var, shape) in clause.bound().into_iter().zip(shapes) {
            self.0[var.0 as usize].1 = shape;
        }
    }
}
