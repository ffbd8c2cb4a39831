//! Making and calling function items. Tuples that call the same one do so as one batch.

use std::sync::Arc;

use super::Evaluator;
use super::frame::Frame;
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

impl Evaluator<'_> {
    pub(super) fn apply_each(&self, functions: &Column, args: &[Column]) -> Result<Column> {
        if functions.is_constant() {
            return self.call_item(callee(functions, 0, args.len())?, args.to_vec(), functions.rows());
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
            Callable::Map(map) => ColumnBuilder::build(rows, |row, out| {
                out.extend(key(row).and_then(|key| map.get(key)).into_iter().flat_map(Sequence::items));
                Ok(())
            }),
            Callable::Array(array) => ColumnBuilder::build(rows, |row, out| {
                array.get(key(row).and_then(|key| key.as_i64()).unwrap_or(0)).map(|member| out.extend(member.items()))
            }),
            Callable::BuiltIn(function) => function.call(args, rows, self),
            Callable::Closure { function, captured } => {
                let definition = &self.plan.functions[*function];
                let values = captured.iter().map(|value| value.to_column(rows)).chain(args);
                self.eval(
                    &definition.body,
                    &Frame::new(rows).binding(definition.parameters.iter().copied().zip(values)),
                )
            }
            Callable::Partial { of, given } => {
                let mut open = args.into_iter();
                let all =
                    given.iter().filter_map(|it| it.as_ref().map(|it| it.to_column(rows)).or_else(|| open.next()));
                function.signature.result.coerce(self.call_item(of, all.collect(), rows)?, &"the result of a function")
            }
        }
    }
}
