"""Conservation laws that hold in one state of a frozen site."""

import qutip as qt

import pmrqmc_plugin as pmr
from pmrqmc_adapters import to_terms
from pmrqmc_core.form.merge import to_form
from pmrqmc_core.form.shifts.frozen import averages_to_zero


def test_a_field_that_one_state_switches_off():
    n, x = pmr.local(qt.num(2), 0), pmr.local(qt.sigmax(), 1)
    h, *forms = map(to_form, to_terms([n * x, (1 - n) * x, n * x, x, 1 - n], None)[0])
    assert [averages_to_zero(form, h) for form in forms] == [True, False, False, False]
