//! Checks an expression before it is compiled, and closes a gap in minijinja's fuel.
//!
//! A list can hold one long string a million times in very little memory, and minijinja charges for turning
//! it into text only afterwards. `payload.price * payload.count` makes such a list if the price is one.
//! So the result of each `*` and each filter goes through a filter that charges for all that it holds.

use minijinja::machinery::ast::{BinOpKind, CallArg, Expr};
use minijinja::machinery::{Token, tokenize};
use minijinja::value::ValueKind;
use minijinja::{Environment, Error, State, Value};

pub const CHARGE_FILTER: &str = "_charge";
const BYTES_PER_STEP: usize = 64;
/// Each operator in a chain makes the tree deeper, and a walk of the tree overflows the stack from about 30,000.
const MAX_OPERATORS: usize = 10_000;

/// Charges a step for each value in a list or a map, and for each 64 bytes of their text.
pub fn charge(state: &State, value: Value) -> Result<Value, Error> {
    charge_items(state, &value).map(|()| value)
}

fn charge_items(state: &State, value: &Value) -> Result<(), Error> {
    if value.as_object().is_none() {
        return Ok(());
    }
    for item in value.try_iter().into_iter().flatten() {
        let member = (value.kind() == ValueKind::Map).then(|| value.get_item(&item)).transpose()?;
        for part in [item].into_iter().chain(member) {
            state.consume_fuel(1 + (part.as_bytes().map_or(0, <[u8]>::len) / BYTES_PER_STEP) as u64)?;
            charge_items(state, &part)?;
        }
    }
    Ok(())
}

/// Refuses a source whose tree could be too deep. minijinja itself bounds only the depth of brackets.
///
/// The error follows the key's name in a sentence.
pub fn check_operators(source: &str) -> Result<(), String> {
    use Token::*;
    let (mut operators, mut begins_item) = (0, true);
    for (token, _) in tokenize(source, true, Default::default()).map_while(Result::ok) {
        let is_operator = match token {
            Ident(word) => matches!(word, "and" | "or" | "not" | "if" | "in" | "is"),
            Str(_) | String(_) | Int(_) | Int128(_) | Float(_) => false,
            Comma | Colon | BracketClose | ParenClose | BraceClose => false,
            // A sign or a bracket that begins an item joins no chain, so a table of values may be of any size.
            _ => !begins_item,
        };
        operators += usize::from(is_operator);
        begins_item = matches!(token, Comma | Colon | BracketOpen | ParenOpen | BraceOpen);
    }
    if operators > MAX_OPERATORS {
        return Err(format!("has more than {MAX_OPERATORS} operators"));
    }
    Ok(())
}

/// The source with `CHARGE_FILTER` put in. The error follows the key's name in a sentence.
pub fn checked_source(source: &str, tree: &Expr, environment: &Environment) -> Result<String, String> {
    let mut insertions = Vec::new();
    visit(tree, environment, &mut insertions)?;
    insertions.sort_by_key(|&(offset, _)| offset);
    let mut checked = source.to_owned();
    insertions.iter().rev().for_each(|(offset, text)| checked.insert_str(*offset as usize, text));
    Ok(checked)
}

fn visit(node: &Expr, environment: &Environment, insertions: &mut Vec<(u32, String)>) -> Result<(), String> {
    children(node).into_iter().try_for_each(|child| visit(child, environment, insertions))?;
    // minijinja looks up filters, tests and methods only when it comes to them.
    let require = |name: &str, kind: &str| {
        let asked = environment.compile_expression_owned(format!("'{name}' is {kind}"));
        let exists = asked.and_then(|asked| asked.eval(())).is_ok_and(|answer| answer.is_true());
        exists.then_some(()).ok_or_else(|| format!("uses the unknown {kind} {name}"))
    };
    match node {
        Expr::BinOp(product) if matches!(product.op, BinOpKind::Mul) => {
            insertions.push((product.span().start_offset, "(".into()));
            insertions.push((product.span().end_offset, format!(")|{CHARGE_FILTER}()")));
        }
        Expr::Filter(filter) => {
            require(filter.name, "filter")?;
            insertions.push((filter.span().end_offset, format!("|{CHARGE_FILTER}()")));
        }
        Expr::Test(test) => require(test.name, "test")?,
        Expr::Call(call) => {
            if let Expr::GetAttr(method) = &call.expr {
                let name = method.name;
                return Err(format!(
                    "calls the method {name}, but values have none. Use a filter, as in topic | upper"
                ));
            }
        }
        _ => {}
    }
    Ok(())
}

fn children<'a, 's>(node: &'a Expr<'s>) -> Vec<&'a Expr<'s>> {
    let arguments = |given: &'a [CallArg<'s>]| {
        given.iter().map(|argument| match argument {
            CallArg::Pos(value)
            | CallArg::Kwarg(_, value)
            | CallArg::PosSplat(value)
            | CallArg::KwargSplat(value) => value,
        })
    };
    match node {
        Expr::Var(_) | Expr::Const(_) => Vec::new(),
        Expr::Slice(slice) => {
            [&slice.expr].into_iter().chain(&slice.start).chain(&slice.stop).chain(&slice.step).collect()
        }
        Expr::UnaryOp(operation) => vec![&operation.expr],
        Expr::BinOp(operation) => vec![&operation.left, &operation.right],
        Expr::Compare(chain) => {
            [&chain.expr].into_iter().chain(chain.ops.iter().map(|next| &next.expr)).collect()
        }
        Expr::IfExpr(choice) => {
            [&choice.true_expr, &choice.test_expr].into_iter().chain(&choice.false_expr).collect()
        }
        Expr::Filter(filter) => filter.expr.iter().chain(arguments(&filter.args)).collect(),
        Expr::Test(test) => [&test.expr].into_iter().chain(arguments(&test.args)).collect(),
        Expr::GetAttr(member) => vec![&member.expr],
        Expr::GetItem(item) => vec![&item.expr, &item.subscript_expr],
        Expr::Call(call) => [&call.expr].into_iter().chain(arguments(&call.args)).collect(),
        Expr::List(list) => list.items.iter().collect(),
        Expr::Tuple(tuple) => tuple.items.iter().collect(),
        Expr::Map(map) => map.keys.iter().chain(&map.values).collect(),
    }
}
