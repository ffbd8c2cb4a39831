//! Finds the constructors whose elements become part of the answer, and are not looked at on their way.
//!
//! Such an element is built as its text. A recursive transform then copies bytes from level to level, and no nodes.

use foldhash::HashSet;
use xweir_xml::Kind;

use super::address;
use crate::plan::{Expr, Op, Plan};
use crate::value::ItemType;

struct Finder {
    /// For each function, whether no use has been found that looks at its result.
    only_printed: Vec<bool>,
    has_changed: bool,
    constructors: HashSet<usize>,
}

/// Their addresses.
pub(super) fn constructors(plan: &Plan) -> HashSet<usize> {
    let mut finder =
        Finder { only_printed: vec![true; plan.functions.len()], has_changed: true, constructors: HashSet::default() };
    while std::mem::take(&mut finder.has_changed) {
        finder.constructors.clear();
        finder.visit(&plan.body, true);
        plan.globals.iter().for_each(|global| finder.visit(&global.body, false));
        for (index, function) in plan.functions.iter().enumerate() {
            finder.visit(&function.body, finder.only_printed[index]);
        }
    }
    finder.constructors
}

impl Finder {
    fn visit(&mut self, expr: &Expr, is_printed: bool) {
        let printed_args = match &expr.op {
            Op::CallDeclared(_) if is_printed => 0..0,
            Op::CallDeclared(index) | Op::Closure(index, _) => {
                self.has_changed |= std::mem::replace(&mut self.only_printed[*index], false);
                0..0
            }
            _ if !is_printed => 0..0,
            Op::Construct(Kind::Element, _) => {
                self.constructors.insert(address(expr));
                1..usize::MAX
            }
            Op::If => 1..usize::MAX,
            Op::ItemAt => 0..1,
            // A printed element still has its kind and its name.
            Op::Check { expected, .. } if matches!(expected.item, ItemType::Any | ItemType::Node(_)) => 0..1,
            Op::Flwor(_) | Op::Sequence | Op::Limit(_) | Op::Last => 0..usize::MAX,
            _ => 0..0,
        };
        expr.clauses().iter().flat_map(|clause| &clause.args).for_each(|arg| self.visit(arg, false));
        expr.args.iter().enumerate().for_each(|(at, arg)| self.visit(arg, printed_args.contains(&at)));
    }
}
