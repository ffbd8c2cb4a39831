//! The built-in functions, one file to a family.
//!
//! A function is a signature and a body for one row. Arguments are converted to the signature's types for the whole
//! batch before the body runs, so a body only reads them.

mod aggregates;
mod arrays;
mod call;
mod collation;
mod dates;
mod diagnostics;
mod digits;
mod documents;
mod equality;
mod format;
mod higher_order;
mod identifiers;
mod ietf_date;
mod json;
mod lookup;
mod maps;
mod math;
mod memo;
mod names;
mod nodes;
mod numbers;
mod options;
mod random;
mod regex;
mod search;
mod sequences;
mod sorting;
mod sql;
mod strings;
mod sugar;
mod texts;
mod uca;
mod uris;
mod windows;

use std::fmt;
use std::sync::LazyLock;

use foldhash::HashMap;

pub(crate) use aggregates::Fold;
use call::{Batch, Call};
pub(crate) use collation::{CODEPOINT_COLLATION, Collation};
pub(crate) use format::DecimalFormat;
pub(crate) use memo::Memo;
pub use uris::resolve as resolve_uri;

use crate::Result;
use crate::atomic::{Atomic, AtomicType};
use crate::exec::Evaluator;
use crate::value::{Column, ColumnBuilder, Doubles, ItemType, SequenceType};

/// That of the prefix `fn`.
pub(crate) const NAMESPACE: &str = "http://www.w3.org/2005/xpath-functions";

const FAMILIES: &[&[Entry]] = &[
    aggregates::FUNCTIONS,
    arrays::FUNCTIONS,
    dates::FUNCTIONS,
    diagnostics::FUNCTIONS,
    documents::FUNCTIONS,
    equality::FUNCTIONS,
    format::FUNCTIONS,
    higher_order::FUNCTIONS,
    identifiers::FUNCTIONS,
    json::FUNCTIONS,
    lookup::FUNCTIONS,
    maps::FUNCTIONS,
    math::FUNCTIONS,
    names::FUNCTIONS,
    nodes::FUNCTIONS,
    numbers::FUNCTIONS,
    random::FUNCTIONS,
    regex::FUNCTIONS,
    search::FUNCTIONS,
    sequences::FUNCTIONS,
    sorting::FUNCTIONS,
    sql::FUNCTIONS,
    strings::FUNCTIONS,
    sugar::FUNCTIONS,
    texts::FUNCTIONS,
    uris::FUNCTIONS,
    windows::FUNCTIONS,
];

#[derive(Clone, Copy)]
enum Body {
    /// Pushes one row's result.
    Row(fn(&Call, &mut ColumnBuilder) -> Result<()>),
    /// Gives every row's result, so it can share the items of an argument.
    Batch(fn(&Batch) -> Result<Column>),
    /// Takes an optional double.
    OfDouble(fn(f64) -> f64),
}

/// What stands in for the last argument when a call leaves it out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FromContext {
    /// `.`
    Item,
    /// `string(.)`
    String,
}

/// A function as its family lists it.
#[derive(Clone, Copy)]
pub struct Entry {
    /// Such as `fn:substring(xs:string?, xs:double; xs:double) as xs:string`. Parameters after `;` may be left out,
    /// and `...` at the end repeats the last.
    signature: &'static str,
    body: Body,
    /// The last parameter names a collation.
    pub takes_collation: bool,
    /// A call gives all the optional arguments or none.
    has_joint_options: bool,
    pub from_context: Option<FromContext>,
    /// The result may differ between two runs of a query, so it is neither folded nor kept in a view.
    pub volatile: bool,
    /// It may look outside the subtrees of its arguments, so those must come with their whole documents.
    pub reads_whole_tree: bool,
    /// Each call gives new nodes.
    pub makes_nodes: bool,
    /// Each item of the result is an item of the first argument.
    pub picks_from_first: bool,
    /// It reads nothing inside the nodes that it is given.
    pub ignores_content: bool,
    /// It hands its arguments to code that the plan does not show, such as a function item.
    pub passes_on: bool,
    /// Its first argument names something in a source.
    pub opens_by_name: bool,
    /// It gives a changed copy of its first argument, which is a map or an array.
    pub changes_first: bool,
    /// What it gives for one argument that is a double.
    of_double: Option<fn(f64) -> f64>,
}

const fn function(signature: &'static str, body: fn(&Call, &mut ColumnBuilder) -> Result<()>) -> Entry {
    Entry::new(signature, Body::Row(body))
}

const fn batch_function(signature: &'static str, body: fn(&Batch) -> Result<Column>) -> Entry {
    Entry::new(signature, Body::Batch(body))
}

impl Entry {
    const fn new(signature: &'static str, body: Body) -> Entry {
        Entry {
            signature,
            body,
            takes_collation: false,
            has_joint_options: false,
            from_context: None,
            volatile: false,
            reads_whole_tree: false,
            makes_nodes: false,
            picks_from_first: false,
            ignores_content: false,
            passes_on: false,
            opens_by_name: false,
            changes_first: false,
            of_double: None,
        }
    }

    const fn with_collation(self) -> Entry {
        Entry { takes_collation: true, ..self }
    }

    const fn with_joint_options(self) -> Entry {
        Entry { has_joint_options: true, ..self }
    }

    const fn making_nodes(self) -> Entry {
        Entry { makes_nodes: true, ..self }
    }

    const fn passing_on(self) -> Entry {
        Entry { passes_on: true, ..self }
    }

    /// It calls a function item, which may do anything.
    const fn calling(self) -> Entry {
        self.passing_on().making_nodes()
    }

    const fn opening_by_name(self) -> Entry {
        Entry { opens_by_name: true, ..self.volatile() }
    }

    const fn defaults_to(self, context: FromContext) -> Entry {
        Entry { from_context: Some(context), ..self }
    }

    const fn volatile(self) -> Entry {
        Entry { volatile: true, ..self }
    }

    const fn with_whole_tree(self) -> Entry {
        Entry { reads_whole_tree: true, ..self }
    }

    const fn of_double(self, apply: fn(f64) -> f64) -> Entry {
        Entry { of_double: Some(apply), ..self }
    }

    const fn changing_first(self) -> Entry {
        Entry { changes_first: true, ..self }
    }

    const fn ignoring_content(self) -> Entry {
        Entry { ignores_content: true, ..self }
    }

    const fn picking_from_first(self) -> Entry {
        Entry { picks_from_first: true, ..self }
    }
}

pub struct Function {
    /// With its usual prefix, such as `fn:substring`.
    pub name: &'static str,
    pub parameters: Vec<SequenceType>,
    pub arities: std::ops::RangeInclusive<usize>,
    pub result: SequenceType,
    entry: Entry,
}

static LIBRARY: LazyLock<HashMap<&str, Function>> = LazyLock::new(|| {
    let entries = FAMILIES.iter().copied().flatten();
    let parse = |entry: &Entry| Function::parse(*entry).unwrap_or_else(|| panic!("bad signature {}", entry.signature));
    entries.map(parse).map(|function| (function.name, function)).collect()
});

pub fn named(name: &str) -> Option<&'static Function> {
    LIBRARY.get(name)
}

pub fn names() -> impl Iterator<Item = &'static str> {
    LIBRARY.keys().copied()
}

impl Function {
    fn parse(entry: Entry) -> Option<Function> {
        let (name, rest) = entry.signature.split_once('(')?;
        let (list, result) = rest.rsplit_once(") as ")?;
        let (list, repeats) = list.strip_suffix("...").map_or((list, false), |list| (list, true));
        let (required, optional) = list.split_once(';').unwrap_or((list, ""));
        let types = |list: &'static str| {
            let mut depth = 0;
            let is_between = move |c: char| {
                depth += i32::from(c == '(') - i32::from(c == ')');
                c == ',' && depth == 0
            };
            list.split(is_between).map(str::trim).filter(|text| !text.is_empty())
        };
        let parse = |text: &str| crate::normalize::built_in_type(text).ok();
        let parameters: Vec<SequenceType> = types(required).chain(types(optional)).map(parse).collect::<Option<_>>()?;
        let arities = types(required).count()..=if repeats { usize::MAX } else { parameters.len() };
        Some(Function { name, parameters, arities, result: parse(result)?, entry })
    }

    pub fn takes(&self, arity: usize) -> bool {
        let is_at_end = [self.arities.start(), self.arities.end()].contains(&&arity);
        is_at_end || self.arities.contains(&arity) && !self.has_joint_options
    }

    /// Whether it sees nothing of a node but its typed value.
    pub fn takes_only_values(&self) -> bool {
        self.parameters.iter().all(|parameter| matches!(parameter.item, ItemType::Atomic(_)))
    }

    pub(crate) fn call(&self, mut args: Vec<Column>, rows: usize, evaluator: &Evaluator) -> Result<Column> {
        if let (Some(apply), [only]) = (self.of_double, &args[..])
            && let Some(numbers) = Doubles::of(only)
        {
            return Ok(Doubles::column(rows, |row| apply(numbers.get(row))));
        }
        for (index, column) in args.iter_mut().enumerate() {
            let expected = &self.parameters[index.min(self.parameters.len() - 1)];
            if !is_taken_as_it_is(expected, column) {
                *column = expected.coerce(column.clone(), &format_args!("argument {} of {}", index + 1, self.name))?;
            }
        }
        let unshared = (self.changes_first && rows == 1).then(|| args[0].take_unshared()).flatten();
        let rows_agree = rows > 1 && !self.makes_nodes && args.iter().all(Column::is_constant);
        let batch = Batch::new(&args, if rows_agree { 1 } else { rows }, unshared, evaluator);
        if self.takes_collation && args.len() == self.parameters.len() {
            batch.calls().try_for_each(|call| call.collation(args.len() - 1).map(drop))?;
        }
        let result = match self.body {
            Body::Row(body) => batch.build(body),
            Body::Batch(body) => body(&batch),
            Body::OfDouble(apply) => {
                batch.build(|call, out| call::give(out, call.double(0).map(apply).map(Atomic::Double)))
            }
        }?;
        Ok(if rows_agree { result.repeat_first(rows) } else { result })
    }
}

fn is_taken_as_it_is(expected: &SequenceType, argument: &Column) -> bool {
    match &expected.item {
        ItemType::Any if expected.occurrence == SequenceType::ANY.occurrence => true,
        // Nodes stay as they are, and `Call` reads their text with no copy.
        ItemType::Atomic(AtomicType::String | AtomicType::AnyAtomic) if argument.items().has_only_nodes() => {
            SequenceType::new(ItemType::Any, expected.occurrence).all_match(argument)
        }
        // What the body passes and takes needs no conversion, so the function is called as it is.
        ItemType::Function(Some(signature)) if signature.result == SequenceType::ANY => {
            let arity_in = |row| Some(argument.first(row)?.function()?.arity());
            argument.has_one_each() && (0..argument.rows()).all(|row| arity_in(row) == Some(signature.parameters.len()))
        }
        _ => false,
    }
}

impl std::ops::Deref for Function {
    type Target = Entry;

    fn deref(&self) -> &Entry {
        &self.entry
    }
}

impl PartialEq for Function {
    fn eq(&self, other: &Function) -> bool {
        self.name == other.name
    }
}

impl fmt::Debug for Function {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name)
    }
}
