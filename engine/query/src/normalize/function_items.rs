//! Function items. Each is a function of the plan, whose first parameters are the variables that it captures.

use std::sync::Arc;

use xweir_xml::Name;

use super::annotations::Annotated;
use super::call::OPERATORS;
use super::names::{FN, PREDECLARED, XS};
use super::types::Target;
use super::{Normalizer, error};
use crate::atomic::AtomicType;
use crate::functions;
use crate::plan::{Definition, Expr, Op, Shape, Var};
use crate::value::{ItemType, Occurrence, SequenceType, Signature};
use crate::xquery::ast;
use crate::{Error, Result, Span};

const MOST_ARGUMENTS: usize = 10_000;
/// `fn:function-lookup` finds `fn:concat` with up to so many.
const MOST_LOOKED_UP: usize = 16;
/// Each call of `fn:function-lookup` adds some 700, so a short query could otherwise fill memory.
const MOST_FUNCTION_ITEMS: usize = 100_000;
/// No other built-in function takes more.
const LONGEST_SIGNATURE: usize = 5;

/// A call, or a partial one where an argument is left open.
pub(super) fn applied(function: Expr, args: Vec<Option<Expr>>, span: Span) -> Expr {
    let open: Vec<bool> = args.iter().map(Option::is_none).collect();
    let op = if open.contains(&true) { Op::Partial(open) } else { Op::Apply };
    Expr::new(op, Vec::from_iter([function].into_iter().chain(args.into_iter().flatten())), span)
}

fn or_any(declared: &Option<SequenceType>) -> SequenceType {
    declared.clone().unwrap_or(SequenceType::ANY)
}

impl Normalizer<'_> {
    pub(super) fn closure(&mut self, signature: Signature, parameters: Vec<Var>, mut body: Expr) -> Expr {
        let captured: Vec<Var> = body.free_variables().into_iter().filter(|var| !parameters.contains(var)).collect();
        let mut copy = |&var: &Var| {
            let (name, shape) = (self.variables.name(var).to_string(), self.variables.shape(var));
            self.variables.add(&name, shape)
        };
        let inner: Vec<Var> = captured.iter().map(&mut copy).collect();
        body.rename(&mut |var| captured.binary_search(&var).map_or(var, |at| inner[at]));
        let (index, span) = (self.declared.len() + self.closures.len(), body.span);
        let name = signature
            .name
            .as_ref()
            .map_or(format!("inline{}", self.closures.len() + 1), |it| format!("{it}#{}", parameters.len()));
        self.closures.push(Definition { name, parameters: [inner, parameters].concat(), body });
        Expr::new(
            Op::Closure(index, Arc::new(signature)),
            Vec::from_iter(captured.iter().map(|&var| Expr::variable(var, span))),
            span,
        )
    }

    pub(super) fn inline_function(
        &mut self,
        annotations: &[ast::Annotation],
        written: &ast::Signature,
        body: &ast::Expr,
    ) -> Result<Expr> {
        self.is_private(annotations, Annotated::InlineFunction)?;
        let types = written.parameters.iter().map(|it| self.optional_type(&it.declared_type).map(|it| or_any(&it)));
        let signature = Signature {
            name: None,
            parameters: types.collect::<Result<_>>()?,
            result: or_any(&self.optional_type(&written.result)?),
        };
        let (parameters, body) = self.function_body("a function", written, body)?;
        Ok(self.closure(signature, parameters, body))
    }

    pub(super) fn written_reference(&mut self, written: &ast::QName, arity: &str, span: Span) -> Result<Expr> {
        let name = self.name(written, &self.settings.function_namespace)?;
        match arity.parse().ok().filter(|arity| *arity <= MOST_ARGUMENTS) {
            Some(arity) => self
                .reference(&name, arity, span)?
                .map_or_else(|| self.no_such_function(&name, arity, written.span), Ok),
            None if name == Name::new("", "concat", FN) => {
                error(Error::LIMIT, format!("a function takes up to {MOST_ARGUMENTS} arguments"), span)
            }
            None => error("XPST0017", format!("there is no function {name}#{arity}"), span),
        }
    }

    /// It is an inline function that makes the call, and so captures the focus if the call needs that.
    pub(super) fn reference(&mut self, name: &Name, arity: usize, span: Span) -> Result<Option<Expr>> {
        let Some((types, result)) = self.types_of(name, arity) else { return Ok(None) };
        let parameters: Vec<Var> = types.iter().map(|of| self.variables.add(".", Shape::of_type(of))).collect();
        let body = self.static_call(name, parameters.iter().map(|&var| Expr::variable(var, span)).collect(), span)?;
        let prefix = super::reserved_prefix(&name.uri).filter(|_| name.prefix.is_empty()).unwrap_or(&name.prefix);
        let signature = Signature { name: Some(Name::new(prefix, &name.local, &name.uri)), parameters: types, result };
        Ok(body.map(|body| self.closure(signature, parameters, body)))
    }

    fn types_of(&self, name: &Name, arity: usize) -> Option<(Vec<SequenceType>, SequenceType)> {
        let optional = |of| SequenceType::new(ItemType::Atomic(of), Occurrence::Optional);
        if let Some(declared) = self.declared_as(name, arity).map(|index| &self.declared[index]) {
            return Some((declared.parameters.iter().map(or_any).collect(), or_any(&declared.result)));
        }
        let (parameters, result) = match Target::named(name) {
            Some(Target::One(of)) => (vec![optional(AtomicType::AnyAtomic)], optional(of)),
            Some(Target::List(of)) => {
                (vec![optional(AtomicType::AnyAtomic)], SequenceType::new(ItemType::Atomic(of), Occurrence::Many))
            }
            None if let Some(&(_, parameters, result)) =
                OPERATORS.iter().find(|it| name.uri == FN && it.0 == name.local) =>
            {
                let parse = |text: &str| super::built_in_type(text).ok();
                (parameters.iter().map(|it| parse(it)).collect::<Option<_>>()?, parse(result)?)
            }
            None => super::call::library_function(name, arity).map(|it| (it.parameters.clone(), it.result.clone()))?,
        };
        Some(((0..arity).map(|at| parameters.get(at).or(parameters.last()).cloned()).collect::<Option<_>>()?, result))
    }

    /// Which function is wanted shows only when the query runs, so the call is given them all.
    pub(super) fn function_lookup(&mut self, mut args: Vec<Expr>, span: Span) -> Result<Expr> {
        if self.closures.len() > MOST_FUNCTION_ITEMS {
            let message = "the query names function-lookup in too many places; call it from one function of your own";
            return error(Error::LIMIT, message, span);
        }
        let in_scope = self.declared.iter().filter(|it| self.is_in_scope(&it.announced));
        let mut known: Vec<(Name, usize)> =
            in_scope.map(|it| (it.announced.name.clone(), it.parameters.len())).collect();
        let types = AtomicType::all().map(AtomicType::local_name).chain(["NMTOKENS", "IDREFS", "ENTITIES"]);
        known.extend(types.map(|local| (Name::new("xs", local, XS), 1)));
        // One that is looked up can itself look up all others.
        let operators = OPERATORS.iter().filter(|it| it.0 != "function-lookup" || self.lookups == 0);
        known.extend(operators.map(|it| (Name::new("fn", it.0, FN), it.1.len())));
        let mut built_in: Vec<_> =
            functions::names().filter_map(|it| it.split_once(':')).filter(|it| it.0 != "xweir").collect();
        built_in.sort_unstable();
        for (prefix, local) in built_in {
            let name = Name::new(prefix, local, PREDECLARED.iter().find(|it| it.0 == prefix).map_or("", |it| it.1));
            let most = if local == "concat" { MOST_LOOKED_UP } else { LONGEST_SIGNATURE };
            known.extend((0..=most).map(|arity| (name.clone(), arity)));
        }
        self.lookups += 1;
        let all = known
            .iter()
            .filter_map(|(name, arity)| self.reference(name, *arity, span).transpose())
            .collect::<Result<Vec<_>>>();
        self.lookups -= 1;
        args.push(Expr::new(Op::Sequence, all?, span));
        Ok(Expr::call("xweir:function-lookup", args, span))
    }
}
