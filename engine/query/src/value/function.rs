//! Function items, of which maps and arrays are two kinds.

use std::sync::{Arc, LazyLock};

use xweir_xml::Name;

use super::{Array, ItemType, Map, Occurrence, Sequence, SequenceType};
use crate::atomic::AtomicType;
use crate::functions::Function;
use crate::{Error, Result};

/// Bounds the stack that freeing one takes.
const MAX_DEPTH: u32 = 20_000;

#[derive(Clone, Debug, PartialEq)]
pub struct Signature {
    pub name: Option<Name>,
    pub parameters: Vec<SequenceType>,
    pub result: SequenceType,
}

#[derive(Debug)]
pub enum Callable {
    Map(Map),
    Array(Array),
    /// A function of the plan, whose first parameters take what has been captured.
    Closure {
        function: usize,
        captured: Vec<Sequence>,
    },
    BuiltIn(&'static Function),
    /// Another function with some of its arguments. With none, it only has another signature.
    Partial {
        of: Arc<FunctionItem>,
        given: Vec<Option<Sequence>>,
    },
}

#[derive(Debug)]
pub struct FunctionItem {
    pub callable: Callable,
    pub signature: Arc<Signature>,
    depth: u32,
}

fn taking(key: AtomicType) -> Arc<Signature> {
    let parameters = vec![SequenceType::new(ItemType::Atomic(key), Occurrence::One)];
    Arc::new(Signature { name: None, parameters, result: SequenceType::ANY })
}

/// Freeing recurses and cannot fail, so it goes on with a new stack when it runs out.
impl Drop for FunctionItem {
    fn drop(&mut self) {
        const SHALLOW: u32 = 16;
        if self.depth > SHALLOW {
            let hollow = Callable::Closure { function: 0, captured: Vec::new() };
            let inner = std::mem::replace(&mut self.callable, hollow);
            stacker::maybe_grow(128 << 10, 2 << 20, || drop(inner));
        }
    }
}

impl FunctionItem {
    pub fn new(callable: Callable, signature: Arc<Signature>) -> Result<Arc<FunctionItem>> {
        let inner = match &callable {
            Callable::Map(map) => map.depth,
            Callable::Array(array) => array.depth,
            Callable::Closure { captured, .. } => captured.iter().map(Sequence::depth).max().unwrap_or(0),
            Callable::BuiltIn(_) => 0,
            Callable::Partial { of, given } => given.iter().flatten().map(Sequence::depth).fold(of.depth, u32::max),
        };
        match inner < MAX_DEPTH {
            true => Ok(Arc::new(FunctionItem { callable, signature, depth: inner + 1 })),
            false => {
                Err(Error::new(Error::LIMIT, format!("maps, arrays and functions nest more than {MAX_DEPTH} deep")))
            }
        }
    }

    pub fn of_map(map: Map) -> Result<Arc<FunctionItem>> {
        static SIGNATURE: LazyLock<Arc<Signature>> = LazyLock::new(|| taking(AtomicType::AnyAtomic));
        FunctionItem::new(Callable::Map(map), SIGNATURE.clone())
    }

    pub fn of_array(array: Array) -> Result<Arc<FunctionItem>> {
        static SIGNATURE: LazyLock<Arc<Signature>> = LazyLock::new(|| taking(AtomicType::Integer));
        FunctionItem::new(Callable::Array(array), SIGNATURE.clone())
    }

    /// The function that is left when the arguments that are there have been given.
    pub fn partial(of: Arc<FunctionItem>, given: Vec<Option<Sequence>>) -> Result<Arc<FunctionItem>> {
        let open = of.signature.parameters.iter().zip(&given).filter(|(_, given)| given.is_none());
        let (parameters, result) =
            (open.map(|(parameter, _)| parameter.clone()).collect(), of.signature.result.clone());
        FunctionItem::new(Callable::Partial { of, given }, Arc::new(Signature { name: None, parameters, result }))
    }

    /// No more function items than this lie one inside the other, this one included.
    pub fn depth(&self) -> u32 {
        self.depth
    }

    /// The bytes for which its holder is charged. A small map or array has no charge of its own, which would cost more
    /// than making it.
    pub(super) fn loose_bytes(&self) -> usize {
        let inner = match &self.callable {
            Callable::Map(map) => map.loose_bytes(),
            Callable::Array(array) => array.loose_bytes(),
            _ => 0,
        };
        size_of::<FunctionItem>() + inner
    }

    pub fn arity(&self) -> usize {
        self.signature.parameters.len()
    }

    pub fn map(&self) -> Option<&Map> {
        if let Callable::Map(map) = &self.callable { Some(map) } else { None }
    }

    pub fn array(&self) -> Option<&Array> {
        if let Callable::Array(array) = &self.callable { Some(array) } else { None }
    }

    pub fn describe(&self) -> &'static str {
        match self.callable {
            Callable::Map(_) => "a map",
            Callable::Array(_) => "an array",
            _ => "a function",
        }
    }
}
