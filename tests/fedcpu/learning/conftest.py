import sys
import textwrap

import pytest

USER_MODELS = """
    import torch
    from torch import nn

    class Net(nn.Module):
        '''What users write: batch norm, dropout, `view`, a frozen layer and a constant.'''

        def __init__(self):
            super().__init__()
            self.conv, self.norm = nn.Conv2d(1, 4, 7, 7), nn.BatchNorm2d(4)
            self.frozen = nn.Linear(64, 16).requires_grad_(False)
            self.drop, self.out = nn.Dropout(0.1), nn.Linear(16, 10)
            self.unused = nn.Parameter(torch.ones(3))
            self.register_buffer("scale", torch.tensor(0.5))

        def forward(self, x):
            x = self.norm(self.conv(x * self.scale)).relu().view(len(x), -1)
            return self.out(self.drop(self.frozen(x)))

    def normed(shape, classes):
        return nn.Sequential(
            nn.Conv2d(shape[0], 3, 7, 7), nn.BatchNorm2d(3), nn.Flatten(), nn.LazyLinear(classes)
        )

    def too_narrow():
        return nn.Sequential(nn.Flatten(), nn.Linear(784, 3))

    def wrong_input():
        return nn.Linear(5, 10)

    def no_model():
        return 3
"""


@pytest.fixture
def user_models(tmp_path, monkeypatch):
    """Make the module `my_models` importable."""
    (tmp_path / "my_models.py").write_text(textwrap.dedent(USER_MODELS))
    monkeypatch.syspath_prepend(tmp_path)
    yield
    sys.modules.pop("my_models", None)
