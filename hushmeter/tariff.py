import msgspec


class Tariff(msgspec.Struct, frozen=True):
    pass
