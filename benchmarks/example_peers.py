"""The examples' models in plain NumPy, solved by damped iteration.

These implementations share no code with the examples, so the tests use them as an independent reference. Each solver
returns its result and its number of sweeps.
"""

import numpy as np

TOL = 1e-10


def iterate_to_convergence(update_state, x, max_sweeps=3000):
    """Iterate x = update_state(x) until no entry changes by more than `TOL`. Return x and the number of sweeps."""
    for sweeps in range(1, max_sweeps):
        next_x = update_state(x)
        if np.abs(next_x - x).max() <= TOL:
            return x, sweeps
        x = next_x
    raise RuntimeError(f"The NumPy reference did not converge to TOL={TOL:g} within max_sweeps={max_sweeps}.")


def solve_gravity(world):
    """Compute the percent changes in real GDP when borders are removed."""
    output, spending, power = world.output, world.spending, 1 - world.sigma
    baseline_kernel, borderless_kernel = (
        np.exp(world.costs @ (world.coef * [1, 1, border])) for border in (1, 0)
    )

    def solve_exporter_effects(kernel):
        def update_state(log_effects):
            exporter_effects = output / (spending / (kernel @ np.exp(log_effects)) @ kernel)
            return np.log(exporter_effects / (kernel[-1] @ exporter_effects))

        log_effects, sweeps = iterate_to_convergence(update_state, np.zeros(len(output)))
        return np.exp(log_effects), sweeps

    (exporter_effects, baseline_sweeps), (_, conditional_sweeps) = (
        solve_exporter_effects(baseline_kernel),
        solve_exporter_effects(borderless_kernel),
    )

    def update_prices(log_price):
        price = np.exp(log_price)
        competitiveness = exporter_effects * price**power
        access = borderless_kernel @ competitiveness
        sales = competitiveness * (
            spending * price * (output @ price) / (spending @ price) / access @ borderless_kernel
        )
        return log_price + np.log(sales / (output * price)) / world.sigma - np.log(access[-1]) / power

    log_price, sweeps = iterate_to_convergence(update_prices, np.zeros(len(output)))
    inward = (
        borderless_kernel
        @ (exporter_effects * np.exp(power * log_price))
        / (baseline_kernel @ exporter_effects)
    ) ** (1 / power)
    return 100 * (np.exp(log_price) / inward - 1), baseline_sweeps + conditional_sweeps + sweeps


def solve_trade_agreement(world, tariff):
    """Compute equilibrium wages under `tariff`, relative to the data."""
    regions, sectors = world.spending.shape
    friction = world.trade_share * ((1 + tariff) / (1 + world.tariff)) ** -world.theta

    def update_state(x):
        log_wage, log_price, spending = x[:, 0], x[:, 1 : sectors + 1], x[:, sectors + 1 :]
        spending = spending * world.value_added[:, None]
        log_cost = world.labor_share * log_wage[:, None] + (log_price[:, None] @ world.input_share)[:, 0]
        trade_weights = friction * np.exp(-world.theta * log_cost)
        total = trade_weights.sum(1)
        imports = trade_weights * (spending / total)[:, None] / (1 + tariff)
        output, wage_bill = imports.sum(0), np.exp(log_wage) * world.value_added
        income = wage_bill + (imports * tariff).sum((1, 2))
        spending = (world.input_share @ output[:, :, None])[:, :, 0] + world.final_share * income[:, None]
        log_wage = log_wage + 0.2 * np.log((world.labor_share * output).sum(1) / wage_bill)
        log_wage -= np.log(np.average(np.exp(log_wage), weights=world.value_added))
        return np.column_stack(
            [log_wage, -np.log(total) / world.theta, spending / world.value_added[:, None]]
        )

    x, sweeps = iterate_to_convergence(
        update_state,
        np.hstack([np.zeros((regions, sectors + 1)), world.spending / world.value_added[:, None]]),
    )
    return np.exp(x[:, 0]), sweeps


def solve_city(city, minutes, start):
    """Compute equilibrium log floor prices under the travel times `minutes`."""
    parameters, area, floor_space = city.parameters, np.asarray(city.area), np.asarray(city.floor_space)
    productivity, amenity = np.exp(city.log_productivity), np.exp(city.log_amenity)
    decays = parameters.commuting_decay, parameters.production_decay, parameters.amenity_decay
    commuting, production_kernel, amenity_kernel = (
        np.exp(-float(decay) * np.asarray(minutes)) for decay in decays
    )
    alpha, beta, shape = float(parameters.labor_share), float(parameters.goods_share), float(parameters.shape)

    def update_state(x):
        price, production, resident_density = np.exp(x)
        wage = (
            productivity * production ** float(parameters.production_spillover) / price ** (1 - alpha)
        ) ** (1 / alpha)
        residential_utility = (
            amenity * resident_density ** float(parameters.amenity_spillover) / price ** (1 - beta)
        ) ** shape
        residents, workers = (
            residential_utility * (commuting @ wage**shape),
            wage**shape * (residential_utility @ commuting),
        )
        resident_income, total = residential_utility * (commuting @ wage ** (shape + 1)), residents.sum()
        demand = ((1 - beta) * resident_income + (1 - alpha) / alpha * wage * workers) / total
        price = price * (demand / floor_space / price) ** (1 / 3)
        return np.log(
            [price, production_kernel @ (workers / total / area), amenity_kernel @ (residents / total / area)]
        )

    x, sweeps = iterate_to_convergence(
        update_state, np.array([start[name] for name in ("price", "production", "amenity")])
    )
    return x[0], sweeps


def solve_migration_path(model, log_productivity, start=0.0):
    """Compute the equilibrium population (periods, markets) under `log_productivity`."""
    moving, trade, beta, nu, theta = model.moving, model.trade, model.discount, model.dispersion, model.theta
    people, destination_weight, migration_access = (np.empty(log_productivity.shape) for _ in range(3))

    def update_state(log_wage):
        competitiveness = np.exp(theta * (log_productivity - log_wage))
        access = competitiveness @ trade.T
        utility = log_wage + np.log(access) / theta
        value = utility[-1] / (1 - beta)
        for t in reversed(range(len(people))):
            destination_weight[t] = np.exp(beta * value / nu)
            migration_access[t] = moving @ destination_weight[t]
            value = utility[t] + nu * np.log(migration_access[t])
        people[0] = model.people
        for t in range(len(people) - 1):
            people[t + 1] = destination_weight[t] * (people[t] / migration_access[t] @ moving)
        income = np.exp(log_wage) * model.wage * people
        sales = competitiveness * (income / access @ trade)
        numeraire = income.sum(1, keepdims=True) / (model.wage @ model.people)
        # A damping factor of 0.6 oscillates.
        return log_wage + 0.5 * (np.log(sales / income) / (1 + theta) - np.log(numeraire))

    return people, iterate_to_convergence(update_state, start + np.zeros(log_productivity.shape))[1]
