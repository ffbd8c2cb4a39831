//! Where the nodes of each scan go in a plan, and what is done with them there.
//!
//! The flow is a graph. A state stands for the nodes that some expression or variable can hold. An edge hands them on,
//! as they are or through a step. Variables and functions are states too, so recursion is only a cycle.

use std::sync::Arc;

use foldhash::HashMap;
use xweir_xml::{Axis, Kind, NodeTest, XML_NAMESPACE};

use super::{ClauseKind, Expr, Op, Plan, Shape, Var};
use crate::atomic::AtomicType;
use crate::functions::Function;
use crate::value::ItemType;

/// The place of a scan in the flow of its plan. The default stands for a reader of the selected subtrees alone.
///
/// Equal scans of one plan share their result, and so have the same uses. They thus take no part in comparing scans.
#[derive(Clone, Default)]
pub struct Uses(pub(super) Option<(Arc<[State]>, Vec<usize>)>);

impl PartialEq for Uses {
    fn eq(&self, _: &Uses) -> bool {
        true
    }
}

impl Eq for Uses {}

impl std::hash::Hash for Uses {
    fn hash<H: std::hash::Hasher>(&self, _: &mut H) {}
}

impl std::fmt::Debug for Uses {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("..")
    }
}

/// What the query can tell of some nodes. Each variant but the last includes those before it.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Look {
    /// They only lead to other nodes.
    #[default]
    Nothing,
    /// Which nodes they are, with their names.
    Nodes,
    /// And all that lies in them.
    Content,
    /// The place of each among the other nodes of its path.
    Peers,
}

#[derive(Default)]
pub(super) struct State {
    pub look: Look,
    /// No step goes sideways.
    pub edges: Vec<(Option<(Axis, NodeTest)>, usize)>,
}

#[derive(Default)]
pub(super) struct Flow {
    pub states: Vec<State>,
    /// The state of each scan and each computed view, by the address of its expression.
    pub starts: HashMap<*const Expr, usize>,
    places: HashMap<Place, usize>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Place {
    Variable(Var),
    Global(usize),
    ResultOf(usize),
    /// Which function item a call reaches is not known. So all that is given to any, or comes from any, is taken as one.
    PassedOn,
}

/// `None` for an expression that can hold no node of a source.
type Nodes = Option<usize>;

impl Flow {
    pub fn of(plan: &Plan) -> Flow {
        let mut flow = Flow::default();
        let globals = plan.globals.iter().enumerate().map(|(index, it)| (Place::Global(index), &it.body));
        let functions = plan.functions.iter().enumerate().map(|(index, it)| (Place::ResultOf(index), &it.body));
        for (place, body) in globals.chain(functions) {
            let nodes = flow.visit(body, plan);
            flow.pour(nodes, place);
        }
        let (answer, passed_on) = (flow.visit(&plan.body, plan), flow.at(Place::PassedOn));
        flow.look(answer, Look::Content);
        flow.look(passed_on, Look::Content);
        flow
    }

    fn add_state(&mut self) -> usize {
        self.states.push(State::default());
        self.states.len() - 1
    }

    fn at(&mut self, place: Place) -> Nodes {
        let state = self.places.get(&place).copied().unwrap_or_else(|| self.add_state());
        self.places.insert(place, state);
        Some(state)
    }

    fn pour(&mut self, nodes: Nodes, place: Place) {
        if let Some(from) = nodes
            && let Some(to) = self.at(place)
        {
            self.states[from].edges.push((None, to));
        }
    }

    fn look(&mut self, nodes: Nodes, look: Look) {
        if let Some(state) = nodes {
            self.states[state].look = self.states[state].look.max(look);
        }
    }

    fn union(&mut self, all: &[Nodes]) -> Nodes {
        let states = Vec::from_iter(all.iter().flatten().copied());
        if states.len() < 2 {
            return states.first().copied();
        }
        let united = self.add_state();
        states.into_iter().for_each(|state| self.states[state].edges.push((None, united)));
        Some(united)
    }

    fn step(&mut self, from: Nodes, axis: Axis, test: &NodeTest) -> Nodes {
        let (from, axis) = match axis {
            Axis::FollowingSibling | Axis::PrecedingSibling => {
                (self.step(from, Axis::Parent, &NodeTest::ANY), Axis::Child)
            }
            Axis::Following | Axis::Preceding => (self.root(from), Axis::Descendant),
            _ => (from, axis),
        };
        if !axis.is_downward() {
            self.look(from, Look::Nodes);
        }
        let (from, to) = (from?, self.add_state());
        self.states[from].edges.push((Some((axis, test.clone())), to));
        Some(to)
    }

    fn root(&mut self, from: Nodes) -> Nodes {
        self.step(from, Axis::AncestorOrSelf, &NodeTest::of_kind(Kind::Document))
    }

    fn visit(&mut self, expr: &Expr, plan: &Plan) -> Nodes {
        for clause in expr.clauses() {
            let bound = clause.bound();
            for (index, arg) in clause.args.iter().enumerate() {
                let nodes = self.visit(arg, plan);
                let (look, var) = match &clause.kind {
                    ClauseKind::Let(var) => (Look::Nothing, Some(*var)),
                    ClauseKind::For(_) | ClauseKind::Join(_) if index == 0 => (Look::Nodes, Some(bound[0])),
                    ClauseKind::GroupBy { keys, .. } if index >= keys.len() => (Look::Nodes, Some(bound[index])),
                    ClauseKind::GroupBy { .. } => (Look::Content, Some(bound[index])),
                    ClauseKind::Where => (Look::Nodes, None),
                    _ => (Look::Content, None),
                };
                self.look(nodes, look);
                var.into_iter().for_each(|var| self.pour(nodes, Place::Variable(var)));
            }
        }
        let args: Vec<Nodes> = expr.args.iter().map(|arg| self.visit(arg, plan)).collect();
        for (index, &nodes) in args.iter().enumerate() {
            self.look(nodes, look_at_argument(expr, index));
        }
        self.result(expr, &args, plan)
    }

    fn result(&mut self, expr: &Expr, args: &[Nodes], plan: &Plan) -> Nodes {
        match &expr.op {
            Op::Scan(_) | Op::Stored { .. } => {
                let start = self.add_state();
                self.starts.insert(std::ptr::from_ref(expr), start);
                self.union(&[args, &[Some(start)]].concat())
            }
            Op::Variable(var) => self.at(Place::Variable(*var)),
            Op::Global(index) => self.at(Place::Global(*index)),
            Op::CallDeclared(index) => {
                let parameters = plan.functions[*index].parameters.iter();
                parameters.zip(args).for_each(|(&parameter, &nodes)| self.pour(nodes, Place::Variable(parameter)));
                self.at(Place::ResultOf(*index))
            }
            Op::Closure(index, _) => {
                let (passed_on, result) = (self.at(Place::PassedOn), self.at(Place::ResultOf(*index)));
                for (at, &parameter) in plan.functions[*index].parameters.iter().enumerate() {
                    self.pour(args.get(at).copied().unwrap_or(passed_on), Place::Variable(parameter));
                }
                self.pour(result, Place::PassedOn);
                None
            }
            Op::Apply | Op::Partial(_) | Op::Try(_) => self.pass_on(args),
            Op::Call(function) if function.passes_on => self.pass_on(args),
            Op::Call(function) => self.call(function, args),
            Op::Step(axis, test) => self.step(args[0], *axis, test),
            Op::Root => self.root(args[0]),
            Op::If => self.union(&args[1..]),
            Op::Once(_) | Op::PerValue(_) | Op::ItemAt | Op::Last | Op::Narrowed(_) | Op::Supplied(_) => args[0],
            Op::Sequence | Op::TextOf | Op::Limit(_) | Op::PathResult | Op::Combine(_) => self.union(args),
            Op::Flwor(_) | Op::Check { .. } => args[0],
            Op::Literal(_) | Op::Parameter(_) | Op::Fail(_) | Op::Totals(_) | Op::Range | Op::Construct(..) => None,
            Op::And | Op::Or | Op::Not | Op::Hint | Op::Exists | Op::Count | Op::Selects => None,
            Op::Arithmetic(_) | Op::Negate | Op::Total(_) | Op::Decided(_) => None,
            Op::GeneralCompare(_) | Op::ValueCompare(_) | Op::NodeCompare(_) | Op::InstanceOf(_) => None,
            Op::Cast(_) | Op::Castable { .. } | Op::ResolveName { .. } => None,
        }
    }

    fn pass_on(&mut self, args: &[Nodes]) -> Nodes {
        args.iter().for_each(|&nodes| self.pour(nodes, Place::PassedOn));
        self.at(Place::PassedOn)
    }

    fn call(&mut self, function: &Function, args: &[Nodes]) -> Nodes {
        let all = self.union(args);
        if !function.reads_whole_tree {
            return all.filter(|_| !Shape::of_type(&function.result).is_atomic(AtomicType::AnyAtomic));
        }
        let lineage = self.step(all, Axis::AncestorOrSelf, &NodeTest::ANY);
        let inherited = |local| NodeTest::new(Some(Kind::Attribute), Some(XML_NAMESPACE), Some(local));
        let (read, look) = match function.name {
            "fn:root" => return self.root(all),
            "fn:path" => (lineage, Look::Peers),
            "fn:base-uri" | "xweir:base-uri" => {
                (self.step(lineage, Axis::Attribute, &inherited("base")), Look::Content)
            }
            "fn:lang" => (self.step(lineage, Axis::Attribute, &inherited("lang")), Look::Content),
            _ => {
                self.look(lineage, Look::Content);
                let elements = self.step(lineage, Axis::DescendantOrSelf, &NodeTest::ANY);
                let attributes = self.step(elements, Axis::Attribute, &NodeTest::ANY);
                return self.union(&[elements, attributes]);
            }
        };
        self.look(read, look);
        None
    }
}

/// What the operator itself reads of an argument, beside handing its nodes on.
fn look_at_argument(expr: &Expr, index: usize) -> Look {
    match &expr.op {
        Op::If if index == 0 => Look::Nodes,
        Op::If | Op::Step(..) | Op::Root | Op::Sequence | Op::Flwor(_) | Op::PathResult | Op::Hint => Look::Nothing,
        Op::Stored { .. } | Op::Supplied(_) | Op::Once(_) | Op::PerValue(_) => Look::Nothing,
        Op::CallDeclared(_) | Op::Closure(..) => Look::Nothing,
        Op::Narrowed(_) if index == 0 => Look::Nodes,
        Op::Limit(_) | Op::ItemAt | Op::Last | Op::Combine(_) | Op::NodeCompare(_) => Look::Nodes,
        Op::And | Op::Or | Op::Not | Op::Exists | Op::Count | Op::Selects | Op::Decided(_) => Look::Nodes,
        Op::InstanceOf(expected) | Op::Check { expected, .. }
            if matches!(expected.item, ItemType::Any | ItemType::Node(_)) =>
        {
            Look::Nodes
        }
        Op::Call(function) if function.ignores_content => Look::Nodes,
        Op::Call(function)
            if function.picks_from_first && index == 0 && !matches!(function.name, "fn:sort" | "fn:trace") =>
        {
            Look::Nodes
        }
        Op::Call(function) if function.reads_whole_tree => {
            let takes_a_node = matches!(function.parameters[index].item, ItemType::Node(_));
            if takes_a_node { Look::Nodes } else { Look::Content }
        }
        _ => Look::Content,
    }
}
