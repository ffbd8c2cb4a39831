//! Making and calling function items. Tuples that call the same one do so as one batch.

use std::sync::Arc;

use super::Evaluator;
use crate::memory::check_stack;
use crate::value::{Callable, Column, ColumnBuilder, FunctionItem, ItemRef, Sequence, Signature};
use crate::{Error, Result};

pub(super) fn closures(
    function: usize,
    signature: &Arc<Signature>,
    captured: &[Column],
    rows: usize,
) -> Result<Column> {
    let all_agree = captured.iter().all(Column::is_constant);
    let made = ColumnBuilder::build(if all_agree { 1 } else { rows }, |row, out| {
        let captured = captured.iter().map(|column| Sequence::of_row(column, row)).collect();
        FunctionItem::new(Callable::Closure { function, captured }, signature.clone())
            .map(|it| out.push(ItemRef::Function(&it)))
    })?;
    Ok(if all_agree { made.repeat_first(rows) } else { made })
}

fn callee(functions: &Column, row: usize, arity: usize) -> Result<&Arc<FunctionItem>> {
    let only = functions.first(row).filter(|_| functions.run(row).count() == 1);
    let found = match only {
        Some(ItemRef::Function(function)) if function.arity() == arity => return Ok(function),
        Some(ItemRef::Function(function)) => format!("takes {} arguments, and is given {arity}", function.arity()),
        Some(other) => format!("must be a function, but is {}", other.describe()),
        None => format!("must be one function, but is a sequence of {}", functions.run(row).count()),
    };
    Err(Error::new("XPTY0004", format!("what is called {found}")))
}

fn converted(function: &FunctionItem, at: usize, argument: Column) -> Result<Column> {
    match &function.signature.name {
        Some(name) => {
            function.signature.parameters[at].coerce(argument, &format_args!("argument {} of {name}", at + 1))
        }
        None => function.signature.parameters[at]
            .coerce(argument, &format_args!("argument {} of {}", at + 1, function.describe())),
    }
}

pub(super) fn partials(functions: &Column, given: &[Column], open: &[bool]) -> Result<Column> {
    ColumnBuilder::build(functions.rows(), |row, out| {
        let (function, mut given) = (callee(functions, row, open.len())?, given.iter());
        let argument = |(at, &is_open): (usize, &bool)| {
            let column = if is_open { None } else { given.next() };
            column
                .map(|it| converted(function, at, it.gather(&[row as u32])).map(|it| Sequence::of_row(&it, 0)))
                .transpose()
        };
        let given = open.iter().enumerate().map(argument).collect::<Result<_>>()?;
        FunctionItem::partial(function.clone(), given).map(|partial| out.push(ItemRef::Function(&partial)))
    })
}

/// What each row of a batch calls.
pub(crate) struct Callees {
    functions: Column,
    /// Set if all are closures of this function of the plan. It has a column for each variable that they have captured.
    common: Option<(usize, Vec<Column>)>,
}

impl Callees {
    pub fn new(functions: Column) -> Result<Callees> {
        Ok(Callees { common: common_function(&functions)?, functions })
    }

    pub fn gather(&self, rows: &[u32]) -> Callees {
        let gather = |(function, captured): &(usize, Vec<Column>)| {
            (*function, captured.iter().map(|column| column.gather(rows)).collect())
        };
        Callees { functions: self.functions.gather(rows), common: self.common.as_ref().map(gather) }
    }

    /// The function of the plan, if one call of it serves all rows.
    pub(super) fn common_function(&self) -> Option<usize> {
        self.common.as_ref().map(|(function, _)| *function)
    }

    /// All the arguments of that call.
    pub(super) fn with_captured(&self, args: Vec<Column>) -> Result<Vec<Column>> {
        let first = callee(&self.functions, 0, args.len())?;
        let captured = self.common.as_ref().map_or(&[][..], |(_, captured)| captured);
        let mut all = Vec::with_capacity(captured.len() + args.len());
        all.extend_from_slice(captured);
        for (at, arg) in args.into_iter().enumerate() {
            all.push(converted(first, at, arg)?);
        }
        Ok(all)
    }
}

fn common_function(functions: &Column) -> Result<Option<(usize, Vec<Column>)>> {
    let closure = |row: usize| match &functions.first(row)?.function()?.callable {
        Callable::Closure { function, captured } if functions.run(row).count() == 1 => Some((*function, captured)),
        _ => None,
    };
    let Some((function, first_captured)) = (functions.rows() > 0).then(|| closure(0)).flatten() else {
        return Ok(None);
    };
    if functions.is_constant() {
        return Ok(Some((function, first_captured.iter().map(|value| value.to_column(functions.rows())).collect())));
    }
    let captured_by = |row| closure(row).filter(|(other, _)| *other == function).map(|(_, captured)| captured);
    let Some(captured) = (0..functions.rows()).map(captured_by).collect::<Option<Vec<_>>>() else { return Ok(None) };
    let column = |at: usize| Column::of_sequences(&Vec::from_iter(captured.iter().map(|values| &values[at])));
    let columns: Option<Vec<Column>> = (0..first_captured.len()).map(column).collect::<Result<_>>()?;
    Ok(columns.map(|columns| (function, columns)))
}

impl Evaluator<'_> {
    pub(crate) fn call_each(&self, callees: &Callees, args: Vec<Column>) -> Result<Column> {
        let functions = &callees.functions;
        if let Some(function) = callees.common_function() {
            return self.call_function(function, callees.with_captured(args)?, functions.rows());
        } else if functions.is_constant() {
            return self.call_item(callee(functions, 0, args.len())?, args, functions.rows());
        }
        let rows = Vec::from_iter(0..functions.rows() as u32);
        let address = |row: &u32| callee(functions, *row as usize, args.len()).map(Arc::as_ptr).ok();
        let call = |rows: &[u32]| {
            let function = callee(functions, rows[0] as usize, args.len())?;
            self.call_item(function, args.iter().map(|arg| arg.gather(rows)).collect(), rows.len())
        };
        Column::concat(rows.chunk_by(|a, b| address(a) == address(b)).map(call).collect::<Result<_>>()?)
    }

    /// There is an argument for each parameter.
    pub(crate) fn call_item(&self, function: &FunctionItem, args: Vec<Column>, rows: usize) -> Result<Column> {
        self.check_interrupt()?;
        check_stack()?;
        let args =
            args.into_iter().enumerate().map(|(at, arg)| converted(function, at, arg)).collect::<Result<Vec<_>>>()?;
        let key = |row: usize| args[0].first(row).and_then(ItemRef::atomic);
        match &function.callable {
            // A long value is shared, so that a loop which extends it does not copy it.
            Callable::Map(map)
                if rows == 1
                    && let Some(value) = key(0).and_then(|key| map.get(key)) =>
            {
                Ok(value.to_column(1))
            }
            Callable::Map(map) => ColumnBuilder::build(rows, |row, out| {
                out.extend(key(row).and_then(|key| map.get(key)).into_iter().flat_map(Sequence::items));
                Ok(())
            }),
            Callable::Array(array) => ColumnBuilder::build(rows, |row, out| {
                array.get(key(row).and_then(|key| key.as_i64()).unwrap_or(0)).map(|member| out.extend(member.items()))
            }),
            Callable::BuiltIn(function) => function.call(args, rows, self),
            Callable::Closure { function, captured } => self.call_function(
                *function,
                captured.iter().map(|value| value.to_column(rows)).chain(args).collect(),
                rows,
            ),
            Callable::Partial { of, given } => {
                let mut open = args.into_iter();
                let all =
                    given.iter().filter_map(|it| it.as_ref().map(|it| it.to_column(rows)).or_else(|| open.next()));
                function.signature.result.coerce(self.call_item(of, all.collect(), rows)?, &"the result of a function")
            }
        }
    }
}
