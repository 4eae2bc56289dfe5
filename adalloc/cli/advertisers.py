"""`adalloc advertisers`: list, set, remove, credit and refund."""

from typing import Annotated

import typer

from adalloc.cli.differences import advertiser_line
from adalloc.cli.options import REDIS, AsJson, with_settings
from adalloc.cli.terminal import figure, print_json, say, show, table
from adalloc.errors import InputError, NotFoundError
from adalloc.model.document import Document, Edit
from adalloc.model.edits import differences, with_advertiser, without_advertiser
from adalloc.model.money import exact_amount
from adalloc.settings import Settings
from adalloc.text import printable, quoted, with_name

app = typer.Typer(
    name="advertisers", help="Change advertisers, and credit them.", no_args_is_help=True
)

Id = Annotated[str, typer.Argument(metavar="ID", help="The advertiser's id.")]
Amount = Annotated[str, typer.Argument(help="In units of the currency, like 250.00.")]
Reference = Annotated[str, typer.Option(help="The payment's own id. Each counts once.")]


@app.command("list")
@with_settings(*REDIS)
def list_all(settings: Settings, as_json: AsJson = False) -> None:
    """Show each advertiser's limits, its balance, and the days that the balance will last."""
    import msgspec

    from adalloc.formats.files.clauses import load_json
    from adalloc.formats.files.export import advertiser_json
    from adalloc.ledger.redis.campaigns import read_document
    from adalloc.ledger.redis.connection import Store
    from adalloc.ledger.redis.credits import read_balances

    document = read_document(store := Store(settings))
    balances = read_balances(store, document, sorted(document.advertisers))
    records = [document.advertisers[each.advertiser] for each in balances]
    pairs = zip(records, balances, strict=True)
    if as_json:
        listed = [msgspec.Raw(advertiser_json(each, balance=balance)) for each, balance in pairs]
        print_json({"advertisers": listed})
        return
    rows = []
    for record, balance in pairs:
        fields = load_json(advertiser_json(record).decode()).items()
        limits = ", ".join(f"{n} {v}" for n, v in fields if n not in ("id", "name", "prepaid"))
        left = exact_amount(balance.balance_micros) if balance.prepaid else "not prepaid"
        rows.append(
            (with_name(record.id, record.name), limits, left, figure(balance.days_left, ".1f"))
        )
    show(table(("advertiser", "limits", "balance", "days left"), rows, text_columns=2))


@app.command("set")
@with_settings(*REDIS)
def set_fields(
    settings: Settings,
    advertiser: Id,
    fields: Annotated[
        list[str] | None,
        typer.Argument(metavar="[FIELD=VALUE]...", help="Like daily_budget=100 prepaid=true."),
    ] = None,
) -> None:
    """Change some fields of an advertiser, or create it. FIELD= removes a limit."""
    from adalloc.formats.files.campaigns import read_advertiser
    from adalloc.ledger.redis.campaigns import make_edit
    from adalloc.ledger.redis.connection import Store

    given = {}
    for each in fields or ():
        name, has_value, value = each.partition("=")
        if not has_value or name == "id":
            raise InputError(f"{quoted(each)} is not a field with its value, like daily_budget=100")
        given[name] = value

    def edit(document: Document) -> Edit:
        was = document.advertisers.get(advertiser)
        new = read_advertiser(given | {"id": advertiser}, "the command", over=was)
        return with_advertiser(document, new)

    before, after, _ = make_edit(Store(settings), edit)
    found = differences(before.advertisers.get(advertiser), after.advertisers.get(advertiser))
    say("\n".join(printable(advertiser_line(each)) for each in found) or "No change.")


@app.command()
@with_settings(*REDIS)
def remove(settings: Settings, advertiser: Id) -> None:
    """Remove an advertiser that has no campaigns. Its spend and credits are kept."""
    from adalloc.ledger.redis.campaigns import make_edit
    from adalloc.ledger.redis.connection import Store

    def edit(document: Document) -> Edit:
        if advertiser not in document.advertisers:
            raise NotFoundError(f"there is no advertiser {quoted(advertiser)}")
        return without_advertiser(document, advertiser)

    make_edit(Store(settings), edit)
    say(f"- advertiser {printable(advertiser)}")


@app.command()
@with_settings(*REDIS)
def credit(settings: Settings, advertiser: Id, amount: Amount, reference: Reference) -> None:
    """Add a payment to an advertiser's balance. Running it again changes nothing."""
    _credit(settings, advertiser, amount, reference, is_refund=False)


@app.command()
@with_settings(*REDIS)
def refund(settings: Settings, advertiser: Id, amount: Amount, reference: Reference) -> None:
    """Take an amount off an advertiser's balance, as to correct a credit."""
    _credit(settings, advertiser, amount, reference, is_refund=True)


def _credit(settings: Settings, name: str, amount: str, reference: str, is_refund: bool) -> None:
    from adalloc.formats.files.campaigns import read_credit
    from adalloc.ledger.redis.connection import Store
    from adalloc.ledger.redis.credits import add_credit, read_balances

    store = Store(settings)
    done = add_credit(store, read_credit(name, amount, reference, is_refund))
    store.await_replicas()
    (balance,) = read_balances(store, done.after, [name])
    if not done.changes:
        say(f"Reference {quoted(reference)} was counted before, so nothing was changed.")
    say(f"The balance of {printable(name)} is {exact_amount(balance.balance_micros)}.")
    if not balance.prepaid:
        say("It limits nothing until the advertiser is set to prepaid=true.")
