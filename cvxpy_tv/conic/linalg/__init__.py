"""The linear systems of the interior-point method and of the tracker."""
