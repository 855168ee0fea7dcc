"""Seeded random models, as text."""


def time(draw, mean, kinds=("exponential", "exponential", "erlang", "hyperexp")):
    mean = round(mean * draw.uniform(0.5, 1.5), 3)
    return {
        "exponential": f"exponential(mean = {mean})",
        "erlang": f"erlang(phases = 2, mean = {mean})",
        "hyperexp": f"hyperexp(mean = {mean}, scv = 3)",
        "sometimes": f"mixture(probs = [0.3, 0.7], parts = [0, exponential(mean = {mean})])",
        "zero": "0",
    }[draw.choice(kinds)]


def sleeper(draw):
    """One server that serves until the station is empty, and then wanders among other states."""
    kinds = "exponential", "exponential", "erlang", "hyperexp", "sometimes"
    resting = [f"rest{i}" for i in range(draw.randint(1, 4))]
    batch = draw.choice(["", "", "batch geometric(mean = 1.6)", "batch 2"])
    batch = draw.choice([batch, batch, "batch discrete(values = [1, 3], probs = [0.7, 0.3])"])
    size = time(draw, 1, kinds[:-1])
    schedule = draw.choice(["fcfs", "fcfs", "ps", "las"]) if "exponential" in size else "fcfs"
    lines = [
        f"arrivals poisson(rate = {draw.uniform(0.05, 0.3):.3f}) {batch}",
        f"service {size}",
        f"schedule {schedule}",
        f"state busy serves speed {draw.choice([1, 1, 1.5])} power 10",
        *(f"state {name} power {draw.randint(0, 9)}" for name in resting),
        "busy -> rest0 when empty",
    ]
    for i, name in enumerate(resting):
        onward = [*resting[i + 1 :], "busy"]
        level = draw.randint(1, 3)
        wake = draw.choice(["queue > 0", f"jobs >= {level}", f"batches >= {level}"])
        way = draw.choice(["when", "after", "both", "while"])
        if way in ("when", "both"):
            lines.append(f"{name} -> {draw.choice(onward)} when {wake}")
        if way != "when":
            condition = f" while jobs >= {level}" * (way == "while")
            lines.append(f"{name} -> {draw.choice(onward)} after {time(draw, 2, kinds)}{condition}")
    return "\n".join(lines) + "\n", ["busy", *resting]


def station(draw, servers, has_zeros=False):
    """The statements of a station with any of the features, and the names of its states."""
    zeros = ("sometimes",) * has_zeros
    kinds = ("exponential",) * (2 if servers == 1 else 6) + ("erlang", "hyperexp", *zeros)
    pick = draw.choice(["", "", " pick oldest", " pick random", " pick random"])
    level = draw.randint(1, 3)
    lines = [
        f"service {time(draw, 1, ('exponential', 'exponential', 'erlang', 'hyperexp', *zeros))}"
    ]
    lines += [f"servers {servers}", "state busy serves power 10"]
    states = ["busy"]
    rules = []
    if draw.random() < 0.3:
        states.append("fast")
        lines.append(
            f"state fast serves speed {draw.choice([0, 1, 2] if not has_zeros else [2])} power 20"
        )
        up = draw.choice(
            [f"when jobs >= {level + 1} and not empty", f"after {time(draw, 2, kinds)}"]
        )
        if "speed 0" in lines[-1]:
            up = f"after {time(draw, 4, kinds)} while not empty"
        rules += [f"busy -> fast {up}", "fast -> busy when empty"]
        rules.append(f"fast -> busy after {time(draw, 1, kinds)}")
    if draw.random() < 0.3:
        states.append("down")
        lines.append("state down power 1")
        condition = draw.choice(
            ["", " while not empty", " while queue > 0", " while count(down) < 1"]
        )
        rules.append(f"busy -> down after {time(draw, 6, kinds)}{condition}")
        rules.append(f"down -> busy after {time(draw, 1, kinds)}")
    if draw.random() < 0.8:
        states += ["idle", "off", "setup"]
        lines += ["state idle power 6", "state off", "state setup power 9"]
        wake = draw.choice(
            [
                "queue > count(setup)",
                "queue > count(setup) and count(setup) < 1",
                f"queue >= {level} * (count(setup) + 1)",
                f"jobs >= {level} and count(setup) == 0 and count(idle) == 0 and queue > 0",
                f"batches >= {level}" if servers == 1 else "queue > 2 * count(setup)",
            ]
        )
        warm = draw.choice(["", "", " while count(off) < 1", " while jobs == 0"])
        rules += ["busy -> idle when empty", f"idle -> busy when queue > 0{pick}"]
        rules += [f"idle -> off after {time(draw, 2, (*kinds, 'zero', 'zero'))}{warm}"]
        rules += [f"off -> setup when {wake}", f"setup -> busy after {time(draw, 2, kinds)}"]
        rules += [f"off -> setup after {time(draw, 5, kinds)} while jobs > 0"] * ("batches" in wake)
        if "batches" not in wake and draw.random() < 0.5:
            rules.append(f"setup -> off when queue < count(setup){pick}")
    return [*lines, *rules], states


def arrivals(draw, rate, has_zeros=False, is_bounded=False):
    batches = [
        "",
        "",
        "",
        " batch 2",
        " batch discrete(values = [0, 1, 3], probs = [0.2, 0.5, 0.3])",
    ]
    batch = draw.choice(batches + [" batch geometric(mean = 1.5)"] * (not is_bounded))
    rate = round(rate / (1.7 if batch else 1), 3)
    bursts = f"rates = [{rate / 2}, {rate * 2}], generator = [[-0.5, 0.5], [1, -1]]"
    gap = time(draw, 1 / rate, ("erlang", "hyperexp", *("sometimes",) * has_zeros))
    return (
        f"arrivals {draw.choice([f'poisson(rate = {rate})'] * 3 + [f'mmpp({bursts})', gap])}{batch}"
    )


def model(draw, load, has_zeros=False, is_bounded=False):
    servers = draw.choice([1, 1, 2, 2, 3])
    lines, states = station(draw, servers, has_zeros)
    lines.append(arrivals(draw, load * servers, has_zeros, is_bounded))
    if draw.random() < 0.25:
        lines.append(f"patience {time(draw, 3, ('exponential',))}")
    return "\n".join(lines) + "\n", states


def with_metrics(text, metrics):
    return text + "".join(f"metric m{i} = {metric}\n" for i, metric in enumerate(metrics))


def network(draw, has_zeros=False):
    """Two small finite stations, `a` and `b`, with routes between them and back to themselves."""
    text, states = arrivals(draw, 0.6, has_zeros), {}
    text += draw.choice([" -> a\n", " -> a with 0.7, b with 0.3\n"])
    for name in "ab":
        servers = draw.choice([1, 1, 2])
        plain = [f"service {time(draw, 1, ('exponential',))}", f"servers {servers}"], ["busy"]
        lines, states[name] = station(draw, servers, has_zeros) if draw.random() < 0.5 else plain
        lines.append(f"capacity {draw.randint(3, 4)}")
        lines += ["patience exponential(mean = 3)"] * (draw.random() < 0.2)
        text += f"station {name} {{\n" + "\n".join(lines) + "\n}\n"
    text += draw.choice(["route a -> b\n", "route a -> b with 0.6, a with 0.2\n"])
    return text + draw.choice(["", "route b -> a with 0.3\n", "route b -> b with 0.3\n"]), states


def fed_back(text):
    """The model as a station `a` that sends some of its jobs round again."""
    (stream,) = [line for line in text.splitlines() if line.startswith("arrivals")]
    return f"{stream} -> a\nroute a -> a with 0.3\nstation a {{\n{text.replace(stream, '')}}}\n"
